import { EventEmitter } from 'node:events';
import { showOnDisplay, toCells } from '../acr83/display';
import { readFirmware } from '../acr83/firmware';
import {
  encodeKeysOptions,
  type Keys,
  KEYS_KEYS,
  type KeysOptions,
  readKeys,
} from '../acr83/keypad';
import { checkOneOf, checkOptions } from '../arguments';
import { type Bytes, EMPTY, toBuffer } from '../bytes';
import { Call } from '../ccid/call';
import { nextTick, now } from '../clock';
import type { Level } from '../discovery/quirk';
import type { ReaderInfo } from '../discovery/reader-info';
import { CcidError, hasCode } from '../errors';
import { type Protocol, type Voltage, VOLTAGES } from '../iso7816/atr';
import { bindCallOptions, CALL_KEYS, type CallOptions, NO_OPTIONS } from '../slot/queue';
import { holdSession, type Wanted } from '../slot/sessions';
import { POLL_MS, type Slot, type SlotEvent, type SlotStatus } from '../slot/slot';
import { Card } from './card';
import { controlJob, rawEscape } from './control';

/** How to bring a card into use. */
export interface ConnectOptions extends CallOptions {
  /** The voltage, or the ones to try in order. Default: the reader's choice, or 5, 3 and 1.8. */
  voltage?: Voltage | readonly Voltage[] | undefined;
  /** The protocol to insist on. Default: T=1 if card and reader both have it. */
  protocol?: Protocol | undefined;
}

/** A reader's events. None of them is `error`, so none needs a listener. */
export interface ReaderEvents {
  /** A card was inserted. A new listener also hears of a card that is already in. */
  card: [];
  /** The card was removed. A swap or a suspend gives this and then `card`. */
  cardRemoved: [];
  /** The reader was unplugged. Emitted once; `close` follows. */
  removed: [];
  /** The reader is closed and its handles are freed, whether by `close()` or by unplugging. */
  close: [];
}

const CONNECT_KEYS = [...CALL_KEYS, 'voltage', 'protocol'];

/** One open slot of a reader. */
export class Reader extends EventEmitter<ReaderEvents> {
  /** Which reader and slot this is, with its descriptor. */
  readonly info: ReaderInfo;
  readonly #slot: Slot;
  /** Calls of waitForCard, each with what wakes it. */
  readonly #waiters = new Set<() => void>();
  readonly #followers = new Set<(event: SlotEvent) => void>();
  /** What listeners have been told, which lags a tick behind the slot. */
  #announced: boolean;
  /** Some listener has heard of the card that is in. */
  #heard = false;
  #isEmitting = false;

  private constructor(info: ReaderInfo, slot: Slot) {
    super();
    this.info = info;
    this.#slot = slot;
    this.#announced = slot.present;
    slot.onEvent = (event) => this.#announce(event);
    (this as EventEmitter).on('newListener', (event, listener: () => void) => {
      if (event === 'card' && this.#announced) this.#catchUp(listener);
    });
  }

  /** @internal */
  static of(info: ReaderInfo, slot: Slot): Reader {
    return new Reader(info, slot);
  }

  /** @internal */
  static slotOf(reader: Reader): Slot {
    return reader.#slot;
  }

  /**
   * For the watcher and PC/SC: a listener that the application can neither see nor take away.
   * Returns what removes it.
   * @internal
   */
  static follow(reader: Reader, listener: (event: SlotEvent) => void): () => void {
    reader.#followers.add(listener);
    return () => reader.#followers.delete(listener);
  }

  /** The exchange level in use, which can differ from the descriptor's. */
  get level(): Level {
    return this.#slot.profile.level;
  }

  /** Whether a card is in the slot, as last reported. `status()` asks the reader. */
  get cardPresent(): boolean {
    return this.#slot.present;
  }

  /** Powers the card that is in, unless it is powered already. Rejects with `NO_CARD` if none is. */
  async connect(options: ConnectOptions = NO_OPTIONS): Promise<Card> {
    return this.#connect(options, this.#isEmitting);
  }

  /** Like `connect`, but waits for a card. Without `signal` or `timeoutMs` it waits until the reader closes. */
  async waitForCard(options: ConnectOptions = NO_OPTIONS): Promise<Card> {
    checkConnect('waitForCard', options);
    const waiting = new Call();
    const unbind = bindCallOptions(waiting, options);
    const startedAt = now();
    let wake = (): void => undefined;
    const waiter = (): void => wake();
    this.#waiters.add(waiter);
    try {
      for (let followsInsertion = false; ;) {
        const { removals } = this.#slot;
        const changed = new Promise<void>((resolve) => (wake = resolve));
        const timeoutMs =
          options.timeoutMs && Math.max(1, Math.round(startedAt + options.timeoutMs - now()));
        try {
          return await this.#connect({ ...options, timeoutMs }, followsInsertion);
        } catch (error) {
          if (!hasCode(error, 'NO_CARD')) throw error;
        }
        followsInsertion = this.#slot.removals === removals;
        // A card that seems to be in but cannot be powered causes events of its own.
        if (!followsInsertion) await waiting.pause(POLL_MS);
        await waiting.until(changed);
      }
    } finally {
      this.#waiters.delete(waiter);
      unbind();
    }
  }

  /** Asks the reader whether a card is in, and whether it is powered. */
  async status(options: CallOptions = NO_OPTIONS): Promise<SlotStatus> {
    checkOptions('status', options, CALL_KEYS);
    return this.#slot.queue.run((call) => this.#slot.status(call), options, 'reader-only');
  }

  /** Sends a vendor's command as PC_to_RDR_Escape, with or without a card, and resolves to the reply. */
  async escape(command: Bytes, options: CallOptions = NO_OPTIONS): Promise<Buffer> {
    checkOptions('escape', options, CALL_KEYS);
    const data = toBuffer(command, 'An escape command');
    return this.#slot.queue.run((call) => rawEscape(this.#slot, data, call), options);
  }

  /** SCardControl, with pcsc-lite's or Windows' codes: PC/SC Part 10, escape, and the ACR83's controls. */
  async control(
    code: number,
    data: Bytes = EMPTY,
    options: CallOptions = NO_OPTIONS,
  ): Promise<Buffer> {
    return this.#slot.queue.run(controlJob({ slot: this.#slot }, code, data, options), options);
  }

  /** ACR83 family: the firmware version, as text or as four hex digits. */
  async firmwareVersion(options: CallOptions = NO_OPTIONS): Promise<string> {
    checkOptions('firmwareVersion', options, CALL_KEYS);
    return this.#slot.queue.run((call) => readFirmware(this.#slot, call), options, 'reader-only');
  }

  /**
   * ACR83 family: shows two lines of 16 ASCII characters, or one string of 32. With `fit`, text that
   * is too long or not ASCII is cut and transliterated rather than refused.
   */
  async display(
    text: string | readonly string[],
    options: { fit?: boolean | undefined } & CallOptions = NO_OPTIONS,
  ): Promise<void> {
    checkOptions('display', options, [...CALL_KEYS, 'fit']);
    const cells = toCells(text, options.fit === true);
    await this.#slot.queue.run(
      (call) => showOnDisplay(this.#slot, cells, call),
      options,
      'reader-only',
    );
  }

  /** ACR83 family: reads digits from the keypad. They reach the host in clear: never use it for a PIN. */
  async readKeys(options: KeysOptions & CallOptions = NO_OPTIONS): Promise<Keys> {
    checkOptions('readKeys', options, [...CALL_KEYS, ...KEYS_KEYS]);
    const encoded = encodeKeysOptions(options);
    return this.#slot.queue.run(
      (call) => readKeys(this.#slot, encoded, call),
      options,
      'reader-only',
    );
  }

  /** Rejects pending calls, powers the card off and frees the reader. Repeatable. */
  close(): Promise<void> {
    return this.#slot.close();
  }

  /** The same as `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #connect(options: ConnectOptions, followsInsertion: boolean): Promise<Card> {
    const wanted = { ...checkConnect('connect', options), followsInsertion };
    const slot = this.#slot;
    const session = await slot.queue.run((call) => holdSession(slot, wanted, call), options);
    return Card.of(slot, session, wanted.protocol);
  }

  /** A tick later, so that what a listener does or throws cannot disturb the slot. */
  #announce(event: SlotEvent): void {
    this.#slot.logger?.debug({ event }, 'reader event');
    for (const wake of this.#waiters) wake();
    nextTick(() => {
      this.#announced = event === 'card';
      for (const follower of this.#followers) follower(event);
      this.#heard = this.listenerCount('card') > 0;
      this.#isEmitting = true;
      try {
        this.emit(event);
      } finally {
        this.#isEmitting = false;
      }
    });
  }

  #catchUp(listener: () => void): void {
    const isUnannounced = !this.#heard;
    nextTick(() => {
      // One added by once() is called through its wrapper, and only if nobody has heard of the card: re-arming would loop.
      const added = this.rawListeners('card').find(
        (raw) =>
          raw === listener ||
          (isUnannounced && (raw as { listener?: unknown }).listener === listener),
      );
      if (!added || !this.#announced || this.#slot.ended) return;
      this.#heard = true;
      added.call(this);
    });
  }
}

function checkConnect(name: string, options: ConnectOptions): Wanted {
  checkOptions(name, options, CONNECT_KEYS);
  const { voltage, protocol } = options;
  const voltages =
    voltage === undefined
      ? undefined
      : [voltage].flat().map((each) => checkOneOf('voltage', each, VOLTAGES));
  if (voltages?.length === 0)
    throw new CcidError('INVALID_ARGUMENT', 'voltage must name at least one');
  return {
    voltages,
    protocol:
      protocol === undefined
        ? undefined
        : checkOneOf('protocol', protocol, ['T=0', 'T=1'] as const),
  };
}
