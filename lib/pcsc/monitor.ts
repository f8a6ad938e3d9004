/** A slot's comings and goings as PC/SC states. It powers each card, since a state has the ATR. */
import { EMPTY as NO_ATR } from '../bytes';
import { hasCode } from '../errors';
import { Reader } from '../reader/reader';
import { NO_OPTIONS } from '../slot/queue';
import type { CallbackQueue, Delivery } from './callback-queue';
import { BAD_CARD, GONE } from './results';
import type { SharedSlot } from './shared-slot';

export interface CardState {
  card: 'absent' | 'present' | 'mute';
  /** Insertions and removals, in 16 bits. */
  count: number;
  /** Empty unless a card is present. */
  atr: Buffer;
}

export interface MonitorListener {
  onState(state: CardState): void;
  onFailure(error: unknown): void;
}

export class Monitor {
  /** Resolves when every change so far has been reported. */
  settled = Promise.resolve();
  /** Whether a card was in, for each change that is still to be reported. */
  readonly #changes: boolean[] = [];
  readonly #unfollow: () => void;
  #present: boolean | undefined;
  #reported: CardState['card'] | undefined;
  #count = -1;
  #stopped = false;

  constructor(
    private readonly shared: SharedSlot,
    private readonly queue: CallbackQueue,
    private readonly listener: MonitorListener,
  ) {
    this.#unfollow = Reader.follow(shared.reader, (event) => {
      if (event === 'card' || event === 'cardRemoved') this.#note(event === 'card');
    });
    this.#note(shared.slot.present);
  }

  stop(): void {
    this.#stopped = true;
    this.#unfollow();
  }

  #note(present: boolean): void {
    if (present === this.#present) return;
    this.#present = present;
    if (this.#changes.push(present) === 1) this.settled = this.#reportChanges();
  }

  /**
   * A change asks for its turn only when the one before has been reported. So in a quick swap, the
   * disconnect that answers the removal is over before the next card is announced.
   */
  async #reportChanges(): Promise<void> {
    for (; this.#changes.length > 0 && !this.#stopped; this.#changes.shift()) {
      await this.queue.run(
        () => (this.#changes[0] && !this.#stopped ? this.#powerCard() : () => this.#tell('absent')),
        (error) => this.#powerFailed(error),
      );
    }
  }

  async #powerCard(): Promise<Delivery> {
    const { slot, power } = this.shared;
    // Whoever still holds the slot's queue holds it for the card before.
    const { link } = await slot.queue.run((call) => power.on(call), NO_OPTIONS, 'driver');
    return () => this.#tell('present', Buffer.from(link.atr.bytes));
  }

  #powerFailed(error: unknown): void {
    if (this.#stopped || hasCode(error, ...GONE)) return;
    this.#tell('mute');
    if (!hasCode(error, ...BAD_CARD)) this.listener.onFailure(error);
  }

  #tell(card: CardState['card'], atr = NO_ATR): void {
    // A card that left before it could be powered was never announced.
    if (this.#stopped || card === this.#reported) return;
    this.#reported = card;
    this.#count = (this.#count + 1) & 0xffff;
    this.listener.onState({ card, count: this.#count, atr });
  }
}
