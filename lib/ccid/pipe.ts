/**
 * The command pipe of one CCID interface, shared by its slots: one command at a time, and back in
 * step after every failure.
 *
 * A command that ends without its reply leaves the pipe out of step, as does the process that had
 * the reader before us. It is aborted at once (CCID 1.1, section 5.3.1). Since a reader may ignore
 * that, the next command first probes with GetSlotStatus: replies come in order, so once the probe
 * is answered nothing older is left.
 *
 * A fragile command is one that the card could not recover from if the reader broke it off. It is
 * not aborted while the reader may still finish it.
 */
import { EMPTY } from '../bytes';
import { now } from '../clock';
import { CcidError, hasCode, messageOf } from '../errors';
import type { UsbDevice } from '../usb/device';
import { BulkPair, type BulkSettings, type Request } from './bulk-pair';
import { Call, type Logger } from './call';
import type { Lock } from './lock';
import {
  ClassRequest,
  CommandStatus,
  commandStatusOf,
  CommandType,
  messageName,
  type Reply,
} from './messages';
import { describeSlotError, isBusy, isRefusal, SlotError } from './slot-errors';

export interface PipeSettings extends BulkSettings {
  bInterfaceNumber: number;
  /** The longest abData. */
  maxPayload: number;
  /** Abort and clear-halt are kept for when the caller or the reader calls for them. */
  recoversByPolling?: boolean;
  /** Shared by interfaces that cannot work at the same time. */
  lock: Lock;
}

/** Some readers take a second over their first answer. */
export const GET_SLOT_STATUS: Request = {
  bMessageType: CommandType.GetSlotStatus,
  abData: EMPTY,
  timeoutMs: 2000,
};
const ABORT: Request = { bMessageType: CommandType.Abort, abData: EMPTY, timeoutMs: 500 };

/** How long to keep probing a reader that has no reason to be busy. */
const PATIENCE_MS = 5000;
const PROBE_PAUSE_MS = 100;

/** The longest short APDU. */
const USUAL_PAYLOAD = 261;

const TO_INTERFACE = 0x21;
const FROM_INTERFACE = 0xa1;

const isLinkFault = (error: unknown): error is CcidError =>
  hasCode(error, 'TIMEOUT', 'USB_ERROR', 'PROTOCOL_ERROR');

export class Pipe {
  readonly #device: UsbDevice;
  readonly #settings: PipeSettings;
  readonly #bulk: BulkPair;
  #inStep = false;
  #hasAnswered = false;
  /** The command that was left without a reply, and until when the reader may be working on it. */
  #abandoned:
    { bSlot: number; bSeq: number; busyUntil: number; onBrokenOff?: () => void } | undefined;
  /** The clean-up after it, which goes on while its caller already has the error. Never rejects. */
  #cleanUp: Promise<void> = Promise.resolve();

  constructor(device: UsbDevice, settings: PipeSettings) {
    this.#device = device;
    this.#settings = settings;
    this.#bulk = new BulkPair(device, settings);
  }

  /**
   * Sends a command exactly once and resolves to its reply, which may report a failure. With
   * `onBrokenOff` the command is fragile, and that is called if it is abandoned and then ends badly.
   */
  async exchange(
    request: Request,
    bSlot: number,
    call: Call,
    onBrokenOff?: () => void,
  ): Promise<Reply> {
    const { lock, maxPayload } = this.#settings;
    // Some readers state less than they take. Only an XfrBlock can be cut to suit, so the others are tried.
    const limit =
      request.bMessageType === CommandType.XfrBlock
        ? maxPayload
        : Math.max(maxPayload, USUAL_PAYLOAD);
    if (request.abData.length > limit) {
      throw new CcidError(
        'NOT_SUPPORTED',
        `This reader takes at most ${limit} bytes in a ${messageName(request.bMessageType)}, not ${request.abData.length} (dwMaxCCIDMessageLength).`,
      );
    }
    if (!lock.tryAcquire()) await lock.acquire(call);
    try {
      // A reply with the bSeq before can be trusted only if that one was a probe's.
      if (!this.#inStep || this.#bulk.mayAnswerWithPreviousBSeq(request)) {
        const endsCard =
          request.bMessageType === CommandType.IccPowerOff && bSlot === this.#abandoned?.bSlot;
        const status = await this.#getInStep(this.#abandoned?.bSlot ?? bSlot, call, endsCard);
        if (request === GET_SLOT_STATUS && status.bSlot === bSlot) return status;
      }
      call.throwIfStopped();
      const bSeq = this.#bulk.nextSeq;
      try {
        return await this.#bulk.roundTrip(request, bSlot, call);
      } catch (error) {
        this.#abandoned = {
          bSlot,
          bSeq,
          busyUntil: now() + this.#bulk.remainingMs,
          onBrokenOff,
        };
        this.#recover(bSlot, error, !onBrokenOff && this.#mayAbort(error, call), call.logger);
        throw error;
      }
    } finally {
      if (this.#inStep) lock.release();
      else void this.#cleanUp.then(() => lock.release());
    }
  }

  /** The bit rates that the reader lists (section 5.3.3); none if it has no usable table. */
  async dataRates(bNumDataRatesSupported: number): Promise<number[]> {
    // Some readers fail unless the length is exactly that of their table.
    const table = await this.#control(
      FROM_INTERFACE,
      ClassRequest.GET_DATA_RATES,
      0,
      4 * bNumDataRatesSupported,
    );
    if (!table || table.length % 4 !== 0) return [];
    return Array.from({ length: table.length / 4 }, (_, i) => table.readUInt32LE(4 * i));
  }

  /** Resolves once no transfer or timer is left. No exchange may be under way. */
  async close(): Promise<void> {
    await this.#cleanUp;
    this.#bulk.close();
  }

  async #getInStep(bSlot: number, call: Call, endsCard: boolean): Promise<Reply> {
    const { busyUntil = 0, onBrokenOff } = this.#abandoned ?? {};
    const giveUpAt = Math.max(busyUntil, now()) + PATIENCE_MS;
    for (;;) {
      await call.until(this.#cleanUp);
      call.throwIfStopped();
      try {
        const status = await this.#bulk.roundTrip(GET_SLOT_STATUS, bSlot, call, this.#onLeftover);
        const { bError } = status;
        this.#hasAnswered = true;
        if (
          commandStatusOf(status) === CommandStatus.failed &&
          (isBusy(bError) || bError === SlotError.CMD_ABORTED)
        ) {
          throw new CcidError('TIMEOUT', `The reader is not ready: ${describeSlotError(bError)}.`, {
            bError,
          });
        }
        this.#inStep = true;
        this.#abandoned = undefined;
        return status;
      } catch (error) {
        if (
          !this.#hasAnswered &&
          !call.reason &&
          isLinkFault(error) &&
          !this.#bulk.readsAfterWrite
        ) {
          call.logger?.debug(
            { cause: error.message },
            'no answer at open: reading only after each write from now on',
          );
          this.#bulk.readsAfterWrite = true;
        }
        const breaksOff = !onBrokenOff || endsCard || now() >= busyUntil;
        this.#recover(bSlot, error, breaksOff && this.#mayAbort(error, call), call.logger);
        if (breaksOff) onBrokenOff?.();
        if (call.reason || !isLinkFault(error)) throw error;
        if (now() >= giveUpAt) {
          throw new CcidError(
            error.code,
            `${error.message} If this persists, unplug the reader and plug it in again.`,
            { cause: error, bError: error.bError },
          );
        }
      }
      await call.pause(PROBE_PAUSE_MS);
    }
  }

  #mayAbort(error: unknown, { reason }: Call): boolean {
    // A reader that says that it is busy may be prompting for a PIN that nobody awaits.
    const saysBusy = error instanceof CcidError && error.bError !== undefined;
    const callerAsked = hasCode(reason, 'ABORTED', 'TIMEOUT', 'READER_CLOSED');
    return !this.#settings.recoversByPolling || saysBusy || callerAsked;
  }

  readonly #onLeftover = (reply: Reply): void => {
    const failed = commandStatusOf(reply) === CommandStatus.failed && !isRefusal(reply.bError);
    if (failed && reply.bSeq === this.#abandoned?.bSeq) this.#abandoned.onBrokenOff?.();
  };

  #recover(bSlot: number, cause: unknown, abort: boolean, logger: Logger | undefined): void {
    this.#inStep = false;
    // If this fails too, the probe before the next command finds out what state the reader is in.
    this.#cleanUp = this.#tidy(bSlot, cause, abort, logger).catch(() => this.#bulk.settle());
  }

  async #tidy(
    bSlot: number,
    cause: unknown,
    abort: boolean,
    logger: Logger | undefined,
  ): Promise<void> {
    await this.#bulk.settle();
    logger?.debug({ cause: messageOf(cause), abort }, 'out of step');
    if (hasCode(cause, 'READER_REMOVED', 'REPLAY_MISMATCH')) return;
    // Silence may mean that the data toggles disagree, which this cures along with a stall.
    const silent =
      hasCode(cause, 'TIMEOUT') && cause.bError === undefined && this.#bulk.remainingMs === 0;
    if ((silent && !this.#settings.recoversByPolling) || hasCode(cause, 'USB_ERROR'))
      await this.#bulk.clearHalts();
    const wValue = (this.#bulk.nextSeq << 8) | bSlot;
    if (abort && (await this.#control(TO_INTERFACE, ClassRequest.ABORT, wValue, 0))) {
      await this.#bulk.roundTrip(ABORT, bSlot, new Call(logger), this.#onLeftover);
    }
  }

  /** A class request; nothing if the reader does not have it. */
  async #control(
    bmRequestType: number,
    bRequest: number,
    wValue: number,
    wLength: number,
  ): Promise<Buffer | undefined> {
    const wIndex = this.#settings.bInterfaceNumber;
    try {
      return await this.#device.control({ bmRequestType, bRequest, wValue, wIndex, wLength });
    } catch (error) {
      if (isLinkFault(error)) return undefined;
      throw error;
    }
  }
}
