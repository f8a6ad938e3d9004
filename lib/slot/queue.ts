/** The calls on one slot: in order, one at a time, and in transactions that nobody else enters. */
import { checkInteger } from '../arguments';
import { Call, type Logger } from '../ccid/call';
import { after, every, type Timer } from '../clock';
import { CcidError } from '../errors';

/** How a caller bounds a call. */
export interface CallOptions {
  /** Ends the call with `ABORTED`. A command under way is aborted in the reader too, unless it is a T=0 APDU. */
  signal?: AbortSignal | undefined;
  /** A limit for the whole call, its time in the queue included. It may exceed the card's own. */
  timeoutMs?: number | undefined;
}

/** A transaction's right of way. */
export interface Transaction {
  open: boolean;
  /** The transaction that this one is part of. */
  outer: Transaction | undefined;
}

/**
 * Who is calling: a transaction; `reader-only`, whose call cannot touch the card and so need not
 * wait for one; `driver`, the same without the limit on waiting calls; or anyone else.
 */
export type Caller = Transaction | 'reader-only' | 'driver' | undefined;

export type Job<T> = (call: Call) => Promise<T>;

interface Entry {
  job: Job<unknown>;
  call: Call;
  caller: Caller;
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

export const NO_OPTIONS: CallOptions = {};
export const CALL_KEYS = ['signal', 'timeoutMs'];
export const MAX_WAITING_CALLS = 1024;

/** How long others wait for a transaction that sends nothing. It is probably waiting for them. */
export const MAX_TRANSACTION_IDLE_MS = 30_000;

export function checkSignal(signal: AbortSignal | undefined): void {
  if (signal !== undefined && !(signal instanceof AbortSignal))
    throw new CcidError('INVALID_ARGUMENT', 'signal must be an AbortSignal');
  if (signal?.aborted) throw aborted(signal);
}

export function aborted(signal: AbortSignal): CcidError {
  return new CcidError('ABORTED', 'The call was aborted.', { cause: signal.reason });
}

/** A service passes one signal to many calls, and Node warns of more than ten listeners. */
const callsBySignal = new WeakMap<AbortSignal, Set<Call>>();

function callsOf(signal: AbortSignal): Set<Call> {
  let calls = callsBySignal.get(signal);
  if (!calls) {
    callsBySignal.set(signal, (calls = new Set()));
    signal.addEventListener(
      'abort',
      () => callsBySignal.get(signal)?.forEach((call) => call.stop(aborted(signal))),
      { once: true },
    );
  }
  return calls;
}

/** Stops `call` when the caller's signal or time limit says so. Returns what undoes that. */
export function bindCallOptions(call: Call, { signal, timeoutMs }: CallOptions): () => void {
  checkSignal(signal);
  const onTimeout = (): void =>
    call.stop(new CcidError('TIMEOUT', `The call did not finish in ${timeoutMs ?? 0} ms.`));
  const timer =
    timeoutMs === undefined
      ? undefined
      : after(checkInteger('timeoutMs', timeoutMs, 1, 2 ** 31 - 1), onTimeout);
  const calls = signal && callsOf(signal).add(call);
  return () => {
    timer?.clear();
    calls?.delete(call);
  };
}

export class CallQueue {
  readonly #logger: Logger | undefined;
  readonly #waiting: Entry[] = [];
  #running: Entry | undefined;
  #holder: Transaction | undefined;
  #idleTimer: Timer | undefined;
  #ended: CcidError | undefined;
  #onIdle: (() => void) | undefined;

  constructor(logger: Logger | undefined) {
    this.#logger = logger;
  }

  run<T>(job: Job<T>, options: CallOptions, caller?: Caller): Promise<T> {
    let unbind: (() => void) | undefined;
    const result = new Promise<T>((resolve, reject) => {
      this.#admit(caller);
      const call = new Call(this.#logger, options.timeoutMs);
      if (options.signal !== undefined || options.timeoutMs !== undefined)
        unbind = bindCallOptions(call, options);
      const entry: Entry = { job, call, caller, resolve, reject };
      if (!this.#running && !this.#holder) {
        this.#start(entry);
        return;
      }
      call.onStop = (reason) => {
        this.#waiting.splice(this.#waiting.indexOf(entry), 1);
        reject(reason);
      };
      this.#waiting.push(entry);
      this.#advance();
    });
    return unbind ? result.finally(unbind) : result;
  }

  /** Runs `first` in turn, and then `body` with the slot to itself. The options bound only `first`. */
  async transact<T>(
    first: Job<void>,
    body: (transaction: Transaction) => T | Promise<T>,
    options: CallOptions,
    outer: Transaction | undefined,
  ): Promise<T> {
    const transaction = await this.begin(first, options, outer);
    try {
      return await body(transaction);
    } finally {
      this.release(transaction);
    }
  }

  /** The start of `transact`, for a caller who has no callback and calls `release` itself. */
  async begin(first: Job<void>, options: CallOptions, outer?: Transaction): Promise<Transaction> {
    const transaction = { open: true, outer };
    await this.run(
      async (call) => {
        await first(call);
        call.throwIfStopped();
        this.#holder = transaction;
        if (!outer) this.#restartIdleTimer();
      },
      options,
      outer,
    );
    return transaction;
  }

  release(transaction: Transaction): void {
    transaction.open = false;
    this.#advance();
  }

  /** Fails every call, present and future. Resolves when the one that was running has unwound. */
  end(reason: CcidError): Promise<void> {
    this.#ended = reason;
    this.#idleTimer?.clear();
    for (const { call } of [...this.#waiting]) call.stop(reason);
    this.#running?.call.stop(reason);
    return this.#running ? new Promise((resolve) => (this.#onIdle = resolve)) : Promise.resolve();
  }

  #admit(caller: Caller): void {
    if (this.#ended) throw this.#ended;
    if (typeof caller === 'object' && !caller.open) {
      throw new CcidError(
        'TRANSACTION_ENDED',
        'The transaction is over. Await its calls inside the callback.',
      );
    }
    // A transaction must be able to finish, however many wait for it.
    const ahead =
      typeof caller === 'object'
        ? this.#waiting.filter((entry) => entry.caller === caller)
        : this.#waiting;
    if (ahead.length >= MAX_WAITING_CALLS && caller !== 'driver') {
      throw new CcidError(
        'QUEUE_FULL',
        `${MAX_WAITING_CALLS} calls are already waiting for this reader. Await some before making more.`,
      );
    }
  }

  #start(entry: Entry): void {
    this.#running = entry;
    entry.call.onStop = undefined;
    entry.job(entry.call).then(
      (value) => {
        entry.resolve(value);
        this.#finish(entry);
      },
      (error: unknown) => {
        entry.reject(entry.call.commits > 0 ? mayHaveRun(error) : error);
        this.#finish(entry);
      },
    );
  }

  #finish({ caller }: Entry): void {
    this.#running = undefined;
    if (this.#holder && caller === this.#holder && !this.#ended) this.#restartIdleTimer();
    this.#onIdle?.();
    this.#advance();
  }

  #advance(): void {
    if (this.#running) return;
    while (
      this.#holder?.open === false &&
      !this.#waiting.some(({ caller }) => caller === this.#holder)
    ) {
      this.#holder = this.#holder.outer;
      if (!this.#holder) this.#idleTimer?.clear();
    }
    if (this.#waiting.length === 0) return;
    const index = this.#waiting.findIndex((entry) => this.#mayRun(entry));
    const [next] = index < 0 ? [] : this.#waiting.splice(index, 1);
    if (next) this.#start(next);
  }

  #mayRun({ caller }: Entry): boolean {
    return !this.#holder || caller === this.#holder || typeof caller === 'string';
  }

  #restartIdleTimer(): void {
    this.#idleTimer?.clear();
    this.#idleTimer = every(MAX_TRANSACTION_IDLE_MS, () => this.#turnAwayWaiters());
  }

  #turnAwayWaiters(): void {
    if (this.#running && this.#running.caller !== 'driver') return;
    const error = new CcidError(
      'TIMEOUT',
      `A transaction, or a PC/SC client's exclusive connection, has held the card for ${MAX_TRANSACTION_IDLE_MS / 1000} s without using it. Inside a transaction, call the handle that it passes you, not the card.`,
    );
    for (const { call } of this.#waiting.filter((entry) => !this.#mayRun(entry))) call.stop(error);
  }
}

/** The same failure, from a call that may have taken effect all the same. */
function mayHaveRun(error: unknown): unknown {
  if (!(error instanceof CcidError) || error.mayHaveRun || error.code === 'REPLAY_MISMATCH')
    return error;
  const message = `${error.message} The command may have been carried out all the same.`;
  return new CcidError(error.code, message, {
    cause: error.cause,
    bError: error.bError,
    mayHaveRun: true,
  });
}
