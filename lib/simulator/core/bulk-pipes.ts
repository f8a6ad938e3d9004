/** The two bulk endpoints of an interface: messages in and out, and the faults of USB itself. */
import { EMPTY } from '../../bytes';
import { HEADER_LENGTH, messageLength } from '../../ccid/messages';
import type { CcidError } from '../../errors';
import type { Chance, FaultSchedule } from '../faults';
import { InEndpoint, stalled } from './endpoint';

export const BULK_PACKET_SIZE = 64;

export class BulkPipes {
  readonly in = new InEndpoint(BULK_PACKET_SIZE);
  readonly #faults: FaultSchedule;
  readonly #maxLength: number;
  #partial: Buffer = EMPTY;
  #outHalted = false;
  #previousReply?: Buffer;

  constructor(faults: FaultSchedule, maxData: number) {
    this.#faults = faults;
    this.#maxLength = HEADER_LENGTH + maxData;
  }

  /** Takes an OUT transfer. Returns the message that it ends, which may be of the wrong length. */
  receive(data: Buffer): Buffer | undefined {
    const begins = this.#partial.length === 0;
    if (begins && !this.#outHalted && data.length > 0) {
      this.#outHalted = this.#faults.during(data.readUInt8(0))('stall', 'out') !== undefined;
    }
    if (this.#outHalted) throw stalled();

    const bytes = begins ? data : Buffer.concat([this.#partial, data]);
    const length = messageLength(bytes);
    this.#partial = EMPTY;
    if (length === undefined) return undefined;
    // Only a short packet ends a message early; after a full one the reader waits for more.
    const open = data.length > 0 && data.length % BULK_PACKET_SIZE === 0;
    if (!open || bytes.length >= length || length > this.#maxLength) return bytes;
    this.#partial = bytes;
    return undefined;
  }

  /** Sends a final reply, or whatever the faults leave of it. */
  send(reply: Buffer, chance: Chance): void {
    const previous = this.#previousReply;
    this.#previousReply = reply;
    if (previous && chance('stale-reply')) this.in.send(previous);
    if (chance('empty-packet')) this.in.send(EMPTY);
    if (chance('lost-reply')) return;

    const cut =
      reply.length > HEADER_LENGTH ? (HEADER_LENGTH + reply.length) >> 1 : HEADER_LENGTH / 2;
    if (chance('stall', 'in')) {
      this.in.halt();
    } else if (chance('short-reply')) {
      this.in.send(reply.subarray(0, cut));
    } else if (chance('split-reply')) {
      this.in.send(reply.subarray(0, cut));
      this.in.send(reply.subarray(cut));
    } else if (chance('padded-reply')) {
      const packets = Math.ceil(reply.length / BULK_PACKET_SIZE);
      this.in.send(Buffer.concat([reply], packets * BULK_PACKET_SIZE));
    } else {
      this.in.send(reply);
    }
  }

  dropPartial(): void {
    this.#partial = EMPTY;
  }

  clearOutHalt(): void {
    this.#outHalted = false;
    this.dropPartial();
  }

  disconnect(error: CcidError): void {
    this.clearOutHalt();
    this.#previousReply = undefined;
    this.in.disconnect(error);
  }
}
