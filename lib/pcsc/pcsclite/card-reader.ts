/** pcsclite's reader object: its callbacks, defaults and events. */
import { EventEmitter } from 'node:events';
import { soon } from '../../clock';
import type { Reader } from '../../index';
import { CallbackQueue } from '../callback-queue';
import { CONSTANTS } from '../constants';
import { Handle } from '../handle';
import { Monitor } from '../monitor';
import { Refusal } from '../results';
import { SharedSlot } from '../shared-slot';
import { checkCallback, checkUint32 } from './arguments';
import { failure, notConnected, type PcscError, report } from './errors';
import { type Status, toStatus } from './status';

/** What `connect` takes. */
export interface ConnectOptions {
  /** One of the `SCARD_SHARE_` constants. Default: exclusive. */
  share_mode?: number | undefined;
  /** The `SCARD_PROTOCOL_` flags to accept. Default: T=0 or T=1. */
  protocol?: number | undefined;
}

/** Takes a call's outcome: a {@link PcscError} or nothing, typed as pcsclite types it, and a result. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- existing callbacks must still compile
export type Callback<T = void> = (error: any, result: T) => void;

/** A reader's events. */
export interface CardReaderEvents {
  /** The slot's first state, and then each insertion and removal. */
  status: [status: Status];
  /** A card could not be powered, through no fault of its own. */
  error: [error: PcscError];
  /** The reader was unplugged or closed. */
  end: [];
}

type StatusCallback = (error: PcscError | undefined, state: number, atr: Buffer) => void;

/** A callback as it is really called, which pcsclite's types gloss over. */
type Outcome = (error?: PcscError | null, ...result: unknown[]) => void;

type Listener<E extends keyof CardReaderEvents> = (
  this: CardReader,
  ...args: CardReaderEvents[E]
) => void;

/** pcsclite's types tell a listener what `this` is, and its examples rely on that. */
interface Listenable {
  on<E extends keyof CardReaderEvents>(event: E, listener: Listener<E>): this;
  once<E extends keyof CardReaderEvents>(event: E, listener: Listener<E>): this;
}

/** The constants are on the prototype, as the addon has them, so a logged reader stays short. */
const WithConstants = class extends EventEmitter {
  static {
    Object.assign(this.prototype, CONSTANTS);
  }
} as unknown as new () => Listenable & EventEmitter<CardReaderEvents> & Readonly<typeof CONSTANTS>;

/** One slot of a reader. Calls run in order, and fail through their callbacks. */
export class CardReader extends WithConstants {
  /** The name in pcsc-lite's form, such as `ACS ACR83U 00 00`. */
  readonly name: string;
  /** The latest `status` event's state. During the event it is still the one before. */
  state = CONSTANTS.SCARD_STATE_UNAWARE;

  readonly #reader: Reader;
  readonly #handle: Handle;
  readonly #monitor: Monitor;
  readonly #queue = new CallbackQueue();
  readonly #followers: StatusCallback[] = [];
  #latest: Status | undefined;
  #connected = false;

  private constructor(name: string, reader: Reader) {
    super();
    this.name = name;
    this.#reader = reader;
    const shared = new SharedSlot(reader, false);
    this.#handle = new Handle(shared);
    this.#monitor = new Monitor(shared, this.#queue, {
      onState: (state) => this.#announce(toStatus(state, shared.sharing.count)),
      onFailure: (error) => report(this, 'SCardGetStatusChange', error),
    });
    reader.once('close', () => {
      this.#monitor.stop();
      this.#later(() => this.emit('end'));
    });
  }

  /** @internal */
  static of(name: string, reader: Reader): CardReader {
    return new CardReader(name, reader);
  }

  /** True from a successful `connect` to a successful `disconnect`, even if the card has gone. */
  get connected(): boolean {
    return this.#connected;
  }

  /** Connects, and gives the active protocol. If already connected, it calls back with nothing. */
  connect(callback: Callback<number>): void;
  connect(options: ConnectOptions | null | undefined, callback: Callback<number>): void;
  connect(first?: ConnectOptions | Callback<number> | null, second?: Callback<number>): void {
    const [options, callback] = typeof first === 'function' ? [null, first] : [first, second];
    const done = checkCallback('connect', callback) as Outcome;
    const shareMode = options?.share_mode || this.SCARD_SHARE_EXCLUSIVE;
    const protocols = options?.protocol ?? this.SCARD_PROTOCOL_T0 | this.SCARD_PROTOCOL_T1;
    if (this.#connected) done();
    else this.#call('SCardConnect', done, () => this.#connect(shareMode, protocols));
  }

  /** Disconnects, by default powering the card off. It succeeds if the card or the reader has gone. */
  disconnect(callback: Callback): void;
  disconnect(disposition: number | null | undefined, callback: Callback): void;
  disconnect(first?: number | Callback | null, second?: Callback): void {
    const [given, callback] = typeof first === 'function' ? [null, first] : [first, second];
    const done = checkCallback('disconnect', callback) as Outcome;
    const disposition = typeof given === 'number' ? given : this.SCARD_UNPOWER_CARD;
    if (!this.#connected) done();
    else
      this.#call('SCardDisconnect', done, () =>
        this.#handle.disconnect(checkUint32('disposition', disposition)),
      );
  }

  /** Sends an APDU as it is, and gives data and status word. 61xx and 6Cxx are left to the caller. */
  transmit(
    data: Uint8Array,
    maxLength: number,
    protocol: number,
    callback: Callback<Buffer>,
  ): void {
    this.#exchange(
      'SCardTransmit',
      data,
      maxLength,
      checkCallback('transmit', callback),
      (command) => this.#handle.transmit(command, checkUint32('protocol', protocol)),
    );
  }

  /** SCardControl: escape commands, PC/SC Part 10 and the ACR83's controls. */
  control(data: Uint8Array, code: number, maxLength: number, callback: Callback<Buffer>): void {
    this.#exchange('SCardControl', data, maxLength, checkCallback('control', callback), (input) =>
      this.#handle.control(input, code),
    );
  }

  /** Calls back with the slot's state, and again after each `status` event. */
  get_status(callback: StatusCallback): void {
    checkCallback('get_status', callback);
    this.#later(() => {
      this.#followers.push(callback);
      if (this.#latest) callback(undefined, this.#latest.state, this.#latest.atr);
    });
  }

  /** The control code with this number, as pcsc-lite forms it. */
  SCARD_CTL_CODE(number: number): number {
    return 0x4200_0000 + number;
  }

  /** Ends keypad entry, lets other calls finish, powers the card off, frees the reader and emits `end`. */
  close(): void {
    this.#monitor.stop();
    this.#handle.stopWaiting();
    // The reader is given up whatever happens, so a failure would leave nothing to do.
    this.#queue.drained.then(() => this.#reader.close()).catch(() => undefined);
  }

  #connect(shareMode: number, protocols: number): Promise<number> {
    const { SCARD_SHARE_EXCLUSIVE, SCARD_PROTOCOL_T0, SCARD_PROTOCOL_T1 } = CONSTANTS;
    const earlier = this.#handle.shareMode;
    checkUint32('protocol', protocols);
    if (earlier !== undefined && [shareMode, earlier].includes(SCARD_SHARE_EXCLUSIVE))
      throw new Refusal('SHARING_VIOLATION', 'An earlier connect holds the card. Wait for it.');
    return this.#handle.connect(shareMode, protocols & (SCARD_PROTOCOL_T0 | SCARD_PROTOCOL_T1));
  }

  #exchange(
    name: string,
    data: unknown,
    maxLength: number,
    callback: Callback<Buffer>,
    send: (data: Buffer) => Promise<Buffer>,
  ): void {
    const done = callback as Outcome;
    if (!this.#connected) {
      done(notConnected());
      return;
    }
    // The caller may refill its buffer while the call waits for its turn.
    const copy = data instanceof Uint8Array && Buffer.from(data);
    this.#call(name, done, async () => {
      if (!copy) throw new Refusal('INVALID_PARAMETER', 'data must be a Buffer');
      checkUint32('maxLength', maxLength);
      if (this.#handle.shareMode === undefined)
        throw new Refusal('INVALID_HANDLE', 'The call was made after disconnect.');
      const reply = await send(copy);
      if (reply.length <= maxLength) return reply;
      const message = `The command ran, but its reply has ${reply.length} bytes and maxLength is ${maxLength}.`;
      throw new Refusal('INSUFFICIENT_BUFFER', message, { mayHaveRun: true });
    });
  }

  #call(name: string, done: Outcome, work: () => Promise<unknown>): void {
    void this.#queue.run(
      async () => {
        const result = await work();
        return () => {
          this.#connected = this.#handle.shareMode !== undefined;
          done(null, ...(result === undefined ? [] : [result]));
        };
      },
      (error) => done(failure(name, error)),
    );
  }

  #later(delivery: () => void): void {
    void this.#queue.drained.then(() => soon(delivery));
  }

  #announce(status: Status): void {
    const { state, atr } = status;
    this.#latest = { state, atr };
    this.emit('status', status);
    // Only now: listeners compare the two to see what changed.
    this.state = state;
    for (const follower of this.#followers) follower(undefined, state, atr);
  }
}
