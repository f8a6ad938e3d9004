/** SCardGetStatusChange: a slot's comings and goings as PC/SC states. */
import { hasCode } from '../errors';
import type { ErrorCode, Reader } from '../index';
import type { Delivery, CallbackQueue } from './callback-queue';
import { CONSTANTS } from './constants';
import { GONE, type Handle } from './handle';

/** What a `status` event carries. */
export interface Status {
  /** `SCARD_STATE_` flags. The upper 16 bits count insertions and removals. */
  state: number;
  /** The card's Answer-to-Reset. Empty if there is no card, or it is mute. */
  atr: Buffer;
}

export interface MonitorListener {
  onStatus(status: Status): void;
  onFailure(error: unknown): void;
}

const {
  SCARD_STATE_CHANGED: CHANGED,
  SCARD_STATE_EMPTY: EMPTY,
  SCARD_STATE_PRESENT: PRESENT,
  SCARD_STATE_MUTE: MUTE,
} = CONSTANTS;

/** Failures to power a card that the MUTE flag says enough about. */
const BAD_CARD: ErrorCode[] = ['CARD_MUTE', 'INVALID_ATR', 'UNSUPPORTED_CARD', 'READER_ERROR'];

const NO_ATR = Buffer.alloc(0);

export class Monitor {
  /** Whether a card was in, for each change that is still to be reported. */
  readonly #changes: boolean[] = [];
  #present: boolean | undefined;
  #reported = 0;
  #count = -1;
  #stopped = false;

  constructor(
    private readonly reader: Reader,
    private readonly handle: Handle,
    private readonly queue: CallbackQueue,
    private readonly listener: MonitorListener,
  ) {
    reader.on('card', () => this.#note(true));
    reader.on('cardRemoved', () => this.#note(false));
    this.#note(reader.cardPresent);
  }

  stop(): void {
    this.#stopped = true;
  }

  #note(present: boolean): void {
    if (present === this.#present) return;
    this.#present = present;
    if (this.#changes.push(present) === 1) void this.#reportChanges();
  }

  /**
   * A change asks for its turn only when the one before has been reported. So in a quick swap, the
   * disconnect that answers the removal is over before the next card is announced.
   */
  async #reportChanges(): Promise<void> {
    for (; this.#changes.length > 0 && !this.#stopped; this.#changes.shift()) {
      await this.queue.run(
        () => (this.#changes[0] && !this.#stopped ? this.#powerCard() : () => this.#tell(EMPTY)),
        (error) => this.#powerFailed(error),
      );
    }
  }

  async #powerCard(): Promise<Delivery> {
    const { atr } = await this.reader.connect();
    return () => this.#tell(PRESENT, atr);
  }

  #powerFailed(error: unknown): void {
    if (this.#stopped || hasCode(error, ...GONE)) return;
    this.#tell(PRESENT | MUTE);
    if (!hasCode(error, ...BAD_CARD)) this.listener.onFailure(error);
  }

  #tell(flags: number, atr: Buffer = NO_ATR): void {
    // A card that left before it could be powered was never announced.
    if (this.#stopped || flags === this.#reported) return;
    this.#reported = flags;
    this.#count = (this.#count + 1) & 0xffff;
    const state = this.#count * 0x1_0000 + (CHANGED | flags | this.#sharing(flags));
    this.listener.onStatus({ state, atr });
  }

  #sharing(flags: number): number {
    const { shareMode } = this.handle;
    if (shareMode === CONSTANTS.SCARD_SHARE_EXCLUSIVE) return CONSTANTS.SCARD_STATE_EXCLUSIVE;
    return shareMode !== undefined && flags & PRESENT ? CONSTANTS.SCARD_STATE_INUSE : 0;
  }
}
