import { after, type Timer } from '../clock';
import type { CcidError } from '../errors';
import type { Origin } from './origin';

/** The part of a pino logger that the driver uses. Wire traffic is at `trace`. */
export interface Logger {
  /** Gets every CCID message and APDU, with PINs and keypad digits masked. */
  trace(fields: object, message: string): void;
  /** Gets set-up, recovery and events. */
  debug(fields: object, message: string): void;
  /** If present, spares the driver from building entries that would be dropped. */
  isLevelEnabled?(level: string): boolean;
}

/** A logger that cannot break an exchange by throwing, as one does when its disk is full. */
export function guarded(logger: Logger): Logger {
  const guard = (level: 'trace' | 'debug') => (fields: object, message: string) => {
    try {
      logger[level](fields, message);
    } catch {
      // There is nowhere left to report it.
    }
  };
  return {
    trace: guard('trace'),
    debug: guard('debug'),
    isLevelEnabled: logger.isLevelEnabled?.bind(logger),
  };
}

/** One piece of work for a caller, from the queue down to the wire. It can be stopped from outside. */
export class Call {
  /** Why the call was stopped. */
  reason: CcidError | undefined;
  /** Messages sent that may have made the card or the reader act. */
  commits = 0;
  /** The call's payloads must stay out of the log. */
  secret = false;
  /** On whose account its commands are sent at the moment. */
  origin: Origin = 'application';
  /** It is waiting for another slot's command to end. */
  awaitsLock = false;
  /** Set by whatever the call is waiting for at the moment. */
  onStop: ((reason: CcidError) => void) | undefined;

  /** `timeoutMs` is the caller's own limit, which outranks shorter ones derived from the ATR. */
  constructor(
    readonly logger?: Logger,
    readonly timeoutMs = 0,
  ) {}

  get tracing(): boolean {
    return this.logger !== undefined && this.logger.isLevelEnabled?.('trace') !== false;
  }

  stop(reason: CcidError): void {
    if (this.reason) return;
    this.reason = reason;
    this.onStop?.(reason);
  }

  throwIfStopped(): void {
    if (this.reason) throw this.reason;
  }

  /** Runs a part of the call whose commands have another origin. */
  async as<T>(origin: Origin, work: () => Promise<T>): Promise<T> {
    const before = this.origin;
    this.origin = origin;
    try {
      return await work();
    } finally {
      this.origin = before;
    }
  }

  /** Waits for `promise`, but no longer than the call lasts. */
  async until<T>(promise: Promise<T>): Promise<T> {
    try {
      return await new Promise<T>((resolve, reject) => {
        promise.then(resolve, reject);
        this.onStop = reject;
        this.throwIfStopped();
      });
    } finally {
      this.onStop = undefined;
    }
  }

  async pause(ms: number): Promise<void> {
    let timer: Timer | undefined;
    try {
      await this.until(new Promise<void>((resolve) => (timer = after(ms, resolve))));
    } finally {
      timer?.clear();
    }
  }
}
