/** A command down the bulk OUT pipe and its reply up the bulk IN pipe, in bounded time. */
import { EMPTY } from '../bytes';
import { after, delay, every } from '../clock';
import { CcidError } from '../errors';
import { maskedHex } from '../secrets/policy';
import type { Endpoint } from '../usb/descriptors';
import type { UsbDevice } from '../usb/device';
import type { Call } from './call';
import {
  type CommandBody,
  CommandStatus,
  commandStatusOf,
  encodeCommand,
  encodeReply,
  HEADER_LENGTH,
  messageName,
  type Reply,
  replyTypeOf,
} from './messages';
import { type Origin, withOrigin } from './origin';
import { ReplyMatcher } from './reply-matcher';
import { Watchdog } from './watchdog';

export interface Request extends CommandBody {
  /** How long the reader may take, time extensions aside. */
  timeoutMs: number;
  /** This message may make the card run the caller's command. */
  commits?: boolean;
  /** Where it is not the call's. */
  origin?: Origin;
}

export interface BulkSettings {
  bulkOut: Endpoint;
  bulkIn: Endpoint;
  slotCount: number;
  /** The reader loses packets that follow each other more closely than this. */
  packetGapMs?: number;
  /** The reader must not be asked for a reply before it has taken the whole command. */
  readAfterWrite?: boolean;
  /** The reader answers a message of several packets with the bSeq before. */
  laggingSequence?: boolean;
}

const WRITE_TIMEOUT_MS = 5000;

/** How long the write of an abandoned command may go on: half a message would confuse the reader. */
const WRITE_GRACE_MS = 500;

/** How long to wait for the empty packet that may follow a reply of whole packets. */
const EMPTY_PACKET_MS = 10;

export class BulkPair {
  /** Otherwise the read is posted beside the write, so that the reply finds a transfer waiting. */
  readsAfterWrite: boolean;
  readonly #device: UsbDevice;
  readonly #settings: BulkSettings;
  readonly #in: number;
  readonly #out: number;
  readonly #packetSize: number;
  readonly #inPacketSize: number;
  readonly #watchdog = new Watchdog((waitedMs) => this.#checkTime(waitedMs));
  /** One counter for all slots: some readers ignore a command with the bSeq of the one before. */
  #nextSeq = 0;

  // The command in flight.
  #writing: Promise<void> | undefined;
  #endWaitForWrite: (() => void) | undefined;
  #allowedMs = 0;
  #waitedMs = 0;
  #interruption: { error: unknown } | 'late' | undefined;

  constructor(device: UsbDevice, settings: BulkSettings) {
    this.#device = device;
    this.#settings = settings;
    this.#in = settings.bulkIn.bEndpointAddress;
    this.#out = settings.bulkOut.bEndpointAddress;
    this.#packetSize = settings.bulkOut.wMaxPacketSize || 64;
    this.#inPacketSize = settings.bulkIn.wMaxPacketSize || 64;
    this.readsAfterWrite = settings.readAfterWrite ?? false;
  }

  /** The bSeq that the next command will get. */
  get nextSeq(): number {
    return this.#nextSeq;
  }

  /** How much longer the reader was allowed for the last command. */
  get remainingMs(): number {
    return Math.max(0, this.#allowedMs - this.#waitedMs);
  }

  /** Whether the reader may answer this with the bSeq before. */
  mayAnswerWithPreviousBSeq({ abData }: Request): boolean {
    return (
      this.#settings.laggingSequence === true && HEADER_LENGTH + abData.length > this.#packetSize
    );
  }

  /**
   * Resolves to the final reply, successful or not. After a rejection, call `settle`. With
   * `onLeftover`, the pipe is taken to be out of step.
   */
  async roundTrip(
    request: Request,
    bSlot: number,
    call: Call,
    onLeftover?: (reply: Reply) => void,
  ): Promise<Reply> {
    const bSeq = this.#nextSeq;
    this.#nextSeq = (bSeq + 1) & 0xff;
    const message = encodeCommand(request, bSlot, bSeq);
    if (request.commits) call.commits++;
    this.#interruption = undefined;
    this.#writing = this.#write(message, request.origin ?? call.origin).then(
      this.#written,
      this.#writeFailed,
    );
    let length = this.#inWholePackets(HEADER_LENGTH);
    let reading = this.readsAfterWrite
      ? this.#readAfterWrite(length)
      : this.#device.read(this.#in, length);

    const matcher = new ReplyMatcher({
      bMessageType: replyTypeOf(request.bMessageType),
      bSlot,
      bSeq,
      alternativeSeq: this.mayAnswerWithPreviousBSeq(request) ? (bSeq - 1) & 0xff : bSeq,
      slotCount: this.#settings.slotCount,
      onLeftover,
    });
    const { tracing } = call;
    if (tracing) trace(call, 'out', message);
    call.onStop = this.#interrupt;
    // A simulated reader's listeners run inside the write, and may have stopped the call already.
    if (call.reason) this.#interrupt(call.reason);
    this.#allow(request.timeoutMs);
    try {
      for (;;) {
        const read = await reading;
        const isFull = read.length === length;
        // A read that we cancelled may still have caught the reply.
        const reply =
          read.length === 0 && this.#isInterrupted() ? undefined : matcher.push(read, isFull);
        if (reply && tracing) trace(call, 'in', encodeReply(reply, reply.bSlot, reply.bSeq));
        if (reply && commandStatusOf(reply) !== CommandStatus.timeExtension) {
          // The completions can cross, and an endpoint takes one transfer at a time.
          if (this.#writing as Promise<void> | undefined) await this.#endWrite();
          if (isFull && this.readsAfterWrite) await this.#takeEmptyPacket();
          return reply;
        }
        this.#throwIfInterrupted(request, matcher);
        if (reply) this.#allow(request.timeoutMs * (reply.bError || 1));
        length = this.#inWholePackets(matcher.missing);
        reading = this.#device.read(this.#in, length);
      }
    } finally {
      call.onStop = undefined;
      this.#watchdog.stop();
    }
  }

  /** Waits until no transfer is pending. */
  async settle(): Promise<void> {
    if (this.#writing) await this.#endWrite();
  }

  async clearHalts(): Promise<void> {
    await this.#device.clearHalt(this.#out);
    await this.#device.clearHalt(this.#in);
  }

  close(): void {
    this.#watchdog.close();
  }

  /**
   * A read asks for no more than is known to be coming. Some readers send no empty packet after a
   * reply that fills its last one, and a longer read would then never end.
   */
  #inWholePackets(length: number): number {
    return Math.ceil(length / this.#inPacketSize) * this.#inPacketSize;
  }

  async #readAfterWrite(length: number): Promise<Buffer> {
    await new Promise<void>((resolve) => {
      this.#endWaitForWrite = resolve;
      void this.#writing?.then(resolve);
    });
    return this.#isInterrupted() ? EMPTY : this.#device.read(this.#in, length);
  }

  /** A reader may take no command while it has that packet, and no read will be waiting beside the write. */
  async #takeEmptyPacket(): Promise<void> {
    const timer = after(EMPTY_PACKET_MS, () => this.#device.cancel(this.#in));
    // The reply is whole, so a fault here is the next command's to find.
    await this.#device.read(this.#in, this.#inPacketSize).catch(() => undefined);
    timer.clear();
  }

  #cancelRead(): void {
    this.#endWaitForWrite?.();
    this.#device.cancel(this.#in);
  }

  #write(message: Buffer, origin: Origin): Promise<unknown> {
    const gapMs = this.#settings.packetGapMs;
    return gapMs
      ? this.#writeSlowly(message, origin, gapMs)
      : this.#device.write(this.#out, withOrigin(message, origin));
  }

  async #writeSlowly(message: Buffer, origin: Origin, gapMs: number): Promise<void> {
    for (let at = 0; at < message.length; at += this.#packetSize) {
      if (at > 0) await delay(gapMs);
      const packet = withOrigin(message.subarray(at, at + this.#packetSize), origin);
      if ((await this.#device.write(this.#out, packet)) < packet.length) return;
    }
  }

  async #endWrite(): Promise<void> {
    // Repeated, because a slow write has nothing to cancel between its packets.
    const timer = every(WRITE_GRACE_MS, () => this.#device.cancel(this.#out));
    await this.#writing;
    timer.clear();
  }

  readonly #written = (): void => {
    this.#writing = undefined;
  };

  readonly #writeFailed = (error: unknown): void => {
    this.#writing = undefined;
    this.#interrupt(error);
  };

  readonly #interrupt = (error: unknown): void => {
    this.#interruption ??= { error };
    this.#cancelRead();
  };

  #allow(ms: number): void {
    this.#allowedMs = ms;
    this.#waitedMs = 0;
    this.#watchdog.start();
  }

  #checkTime(waitedMs: number): void {
    this.#waitedMs = waitedMs;
    if (waitedMs < this.#allowedMs && !(this.#writing && waitedMs >= WRITE_TIMEOUT_MS)) return;
    this.#interruption ??= 'late';
    this.#cancelRead();
  }

  #isInterrupted(): boolean {
    return this.#interruption !== undefined;
  }

  #throwIfInterrupted(request: Request, matcher: ReplyMatcher): void {
    if (this.#interruption === undefined) return;
    if (this.#interruption !== 'late') throw this.#interruption.error;
    const what = this.#writing ? 'it did not take the command' : matcher.progress;
    throw new CcidError(
      'TIMEOUT',
      `The reader did not answer ${messageName(request.bMessageType)} in ${this.#waitedMs} ms: ${what}.`,
    );
  }
}

function trace(call: Call, direction: 'out' | 'in', message: Buffer): void {
  // The whole payload goes, since a T=1 checksum says something about the bytes before it.
  const bytes = maskedHex(message, call.secret ? HEADER_LENGTH : message.length);
  call.logger?.trace({ direction, bytes }, messageName(message.readUInt8(0)));
}
