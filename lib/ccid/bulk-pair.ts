/** A command down the bulk OUT pipe and its reply up the bulk IN pipe, in bounded time. */
import { delay } from '../clock';
import { CcidError } from '../errors';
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
}

export interface BulkSettings {
  bulkOut: Endpoint;
  bulkIn: Endpoint;
  slotCount: number;
  /** The reader loses packets that follow each other more closely than this. */
  packetGapMs?: number;
  /** The reader answers a message of several packets with the bSeq before. */
  laggingSequence?: boolean;
}

const WRITE_TIMEOUT_MS = 5000;

/** How long the write of an abandoned command may go on: half a message would confuse the reader. */
const WRITE_GRACE_MS = 500;

/**
 * Whole packets at any speed, so that no reply overflows a read; a long one takes several. The
 * kernel allocates and clears this much for every transfer.
 */
const READ_LENGTH = 1024;

export class BulkPair {
  readonly #device: UsbDevice;
  readonly #settings: BulkSettings;
  readonly #in: number;
  readonly #out: number;
  readonly #packetSize: number;
  readonly #watchdog = new Watchdog((waitedMs) => this.#checkTime(waitedMs));
  /** One counter for all slots: some readers ignore a command with the bSeq of the one before. */
  #nextSeq = 0;

  // The command in flight.
  #writing: Promise<void> | undefined;
  #allowedMs = 0;
  #waitedMs = 0;
  #interruption: { error: unknown } | 'late' | undefined;

  constructor(device: UsbDevice, settings: BulkSettings) {
    this.#device = device;
    this.#settings = settings;
    this.#in = settings.bulkIn.bEndpointAddress;
    this.#out = settings.bulkOut.bEndpointAddress;
    this.#packetSize = settings.bulkOut.wMaxPacketSize || 64;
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
    this.#writing = this.#write(message, call.origin).then(this.#written, this.#writeFailed);
    // Posted beside the write, so that the reply finds a transfer waiting for it.
    let reading = this.#device.read(this.#in, READ_LENGTH);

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
        // A read that we cancelled may still have caught the reply.
        const reply = read.length === 0 && this.#isInterrupted() ? undefined : matcher.push(read);
        if (reply && tracing) trace(call, 'in', encodeReply(reply, reply.bSlot, reply.bSeq));
        if (reply && commandStatusOf(reply) !== CommandStatus.timeExtension) {
          // The completions can cross, and an endpoint takes one transfer at a time.
          if (this.#writing as Promise<void> | undefined) await this.#endWrite();
          return reply;
        }
        this.#throwIfInterrupted(request, matcher);
        if (reply) this.#allow(request.timeoutMs * (reply.bError || 1));
        reading = this.#device.read(this.#in, READ_LENGTH);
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
    const timer = setInterval(() => this.#device.cancel(this.#out), WRITE_GRACE_MS);
    await this.#writing;
    clearInterval(timer);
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
    this.#device.cancel(this.#in);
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
    this.#device.cancel(this.#in);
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
  const shown = call.secret ? HEADER_LENGTH : message.length;
  const bytes = message.toString('hex', 0, shown) + '**'.repeat(message.length - shown);
  call.logger?.trace({ direction, bytes }, messageName(message.readUInt8(0)));
}
