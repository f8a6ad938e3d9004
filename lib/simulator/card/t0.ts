/** The card's side of T=0: how commands and responses fit its TPDUs (ISO/IEC 7816-3, 12.2). */
import { MAX_COMMAND_LENGTH } from '../../iso7816/apdu';

const GET_RESPONSE = 0xc0;
const ENVELOPE = 0xc2;
const HEADER_LENGTH = 5;
const MAX_DATA = 256;

/** A response that waits to be fetched: by GET RESPONSE, or after 6Cxx by the `header` again. */
interface Held {
  response: Buffer;
  header?: Buffer;
}

const status = (sw1: number, sw2: number): Buffer => Buffer.of(sw1, sw2 & 0xff);
const dataLength = (response: Buffer): number => response.length - 2;

export class CardT0 {
  readonly #run: (apdu: Buffer, leUnknown: boolean) => Promise<Buffer>;
  #held?: Held;
  #enveloped?: Buffer;
  /** Counts commands, so that a slow application's answer is not held for a later one. */
  #turn = 0;

  constructor(run: (apdu: Buffer, leUnknown: boolean) => Promise<Buffer>) {
    this.#run = run;
  }

  /** Takes a TPDU, or a short APDU from a reader that works at APDU level. */
  async receive(command: Buffer, isTpdu: boolean): Promise<Buffer | undefined> {
    const turn = ++this.#turn;
    const held = this.#held;
    const enveloped = this.#enveloped;
    this.#held = this.#enveloped = undefined;

    const ins = command[1];
    const p3 = command[4] ?? 0;
    const outgoing = command.length === HEADER_LENGTH;
    const ne = p3 || MAX_DATA;
    if (held && outgoing) {
      const fetches = held.header
        ? held.header.equals(command.subarray(0, 4))
        : ins === GET_RESPONSE;
      if (fetches) return this.#deliver(held, ne);
    }
    if (ins === ENVELOPE && command.length > HEADER_LENGTH) {
      return this.#collect(enveloped, command.subarray(HEADER_LENGTH, HEADER_LENGTH + p3));
    }

    const unwrapped = ins === ENVELOPE ? enveloped : undefined;
    const response = await this.#run(unwrapped ?? command, isTpdu && !unwrapped);
    if (turn !== this.#turn) return undefined;
    if (unwrapped || !outgoing) return this.#deliver({ response }, 0);
    return this.#deliver({ response, header: command.subarray(0, 4) }, ne);
  }

  #collect(before: Buffer | undefined, part: Buffer): Buffer {
    const all = before ? Buffer.concat([before, part]) : part;
    if (all.length > MAX_COMMAND_LENGTH) return status(0x67, 0x00);
    this.#enveloped = all;
    return status(0x90, 0x00);
  }

  /** T=0 sends exactly `ne` bytes or none, so any other amount has to be announced. */
  #deliver(held: Held, ne: number): Buffer {
    const { response, header } = held;
    const available = dataLength(response);
    if (available === 0 || available === ne) return response;
    if (available < ne || (header && available <= MAX_DATA)) {
      this.#held = held;
      return status(0x6c, available);
    }
    this.#held = { response: response.subarray(ne) };
    return Buffer.concat([
      response.subarray(0, ne),
      status(0x61, Math.min(available - ne, MAX_DATA)),
    ]);
  }
}
