/** A slot that clients can see: its state record, and the power-off of a card that nobody holds. */
import { EMPTY } from '../../bytes';
import { after, type Timer } from '../../clock';
import type { Reader } from '../../reader/reader';
import { type Job, NO_OPTIONS } from '../../slot/queue';
import { CallbackQueue } from '../callback-queue';
import { PROTOCOLS } from '../card-power';
import { Handle } from '../handle';
import { type CardState, Monitor } from '../monitor';
import { SharedSlot } from '../shared-slot';
import { attributeOf } from './attributes';
import { State, STATE_RECORD } from './messages';

/** As in pcscd. */
const IDLE_MS = 5000;

const MAX_ATR_LENGTH = 33;
const NO_CARD = { session: undefined, negotiated: undefined };

export interface SlotListener {
  /** The state record has changed in a way that clients wait for. */
  onChange(): void;
  onFailure(error: unknown): void;
}

export class ServedSlot {
  readonly #shared: SharedSlot;
  readonly #monitor: Monitor;
  readonly #listener: SlotListener;
  readonly #handles = new Set<Handle>();
  #state: CardState = { card: 'absent', count: 0, atr: EMPTY };
  #sharing = 0;
  #idleTimer: Timer | undefined;
  #stopped = false;

  constructor(
    readonly name: string,
    reader: Reader,
    listener: SlotListener,
  ) {
    this.#listener = listener;
    this.#shared = new SharedSlot(reader, true);
    this.#monitor = new Monitor(this.#shared, new CallbackQueue(), {
      onState: (state) => {
        this.#state = state;
        this.#restartIdleTimer();
        listener.onChange();
      },
      onFailure: (error) => listener.onFailure(error),
    });
  }

  /** Resolves when the record tells of the card that is in. */
  get settled(): Promise<void> {
    return this.#monitor.settled;
  }

  get record(): Buffer {
    const { card, count } = this.#state;
    const { session, negotiated } = card === 'absent' ? NO_CARD : this.#shared.power;
    const atr = (session?.link.atr.bytes ?? this.#state.atr).subarray(0, MAX_ATR_LENGTH);
    const power = session ? State.powered | State.negotiable : card === 'mute' ? State.mute : 0;
    return STATE_RECORD.encode({
      readerName: Buffer.from(this.name),
      eventCounter: count,
      state: card === 'absent' ? State.absent : State.present | power,
      sharing: this.#sharing,
      atr,
      atrLength: atr.length,
      protocol: negotiated ? PROTOCOLS[negotiated.link.protocol] : 0,
    });
  }

  /** Some SAM slots claim to be empty until their card has been powered. */
  async start(): Promise<void> {
    const { slot, power } = this.#shared;
    if (!slot.present) await this.#run((call) => power.on(call)).catch(() => undefined);
    await this.settled;
  }

  attribute(id: number): Buffer | undefined {
    const { slot, power } = this.#shared;
    return attributeOf(id, {
      name: this.name,
      profile: slot.profile,
      isPresent: slot.present,
      atr: power.session?.link.atr.bytes ?? EMPTY,
    });
  }

  /** A handle that is not yet connected. */
  open(): Handle {
    const handle = new Handle(this.#shared);
    this.#handles.add(handle);
    return handle;
  }

  /** Call it after anything that may have connected or disconnected the handle, or reset the card. */
  update(handle: Handle, heldCard: boolean): void {
    if (handle.shareMode === undefined) this.#handles.delete(handle);
    // Connects that fail must not keep a verified PIN alive.
    if (heldCard || handle.holdsCard || !this.#idleTimer) this.#restartIdleTimer();
    const { count } = this.#shared.sharing;
    if (count === this.#sharing) return;
    this.#sharing = count;
    this.#listener.onChange();
  }

  /** Leaves no card powered that only clients were using. */
  stop(): Promise<void> {
    this.#stopped = true;
    this.#idleTimer?.clear();
    this.#monitor.stop();
    this.#shared.stop();
    return this.#powerOffIfIdle();
  }

  #restartIdleTimer(): void {
    this.#idleTimer?.clear();
    if (this.#stopped) return;
    this.#idleTimer = after(IDLE_MS, () => {
      this.#idleTimer = undefined;
      void this.#powerOffIfIdle();
    });
  }

  async #powerOffIfIdle(): Promise<void> {
    const { slot, power } = this.#shared;
    const isHeld = (): boolean =>
      (power.session !== undefined && power.session === slot.held) ||
      [...this.#handles].some((handle) => handle.holdsCard);
    // Before the queue too, where it would wait for the service's PIN prompt.
    if (isHeld()) return;
    await this.#run(async (call) => (isHeld() ? undefined : power.off(call))).catch(
      (error: unknown) => this.#listener.onFailure(error),
    );
  }

  #run<T>(job: Job<T>): Promise<T> {
    return this.#shared.slot.queue.run(job, NO_OPTIONS, 'driver');
  }
}
