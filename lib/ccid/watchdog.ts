import { every, type Timer } from '../clock';

/** Each tick delays one command a little, so they are rare. The shortest wait is as long. */
const TICK_MS = 500;

/**
 * Times one wait after another with a single slow timer, since a timer per command would cost more
 * than the rest of the driver. It counts ticks, so neither a change of the system clock nor a
 * blocked event loop makes a healthy reader look late.
 */
export class Watchdog {
  readonly #onTick: (waitedMs: number) => void;
  #timer: Timer | undefined;
  #watching = false;
  #ticks = 0;

  /** `onTick` learns how long the current wait has lasted, at the least. */
  constructor(onTick: (waitedMs: number) => void) {
    this.#onTick = onTick;
  }

  /** Starts a wait, or starts it over. */
  start(): void {
    this.#watching = true;
    this.#ticks = 0;
    this.#timer ??= every(TICK_MS, () => {
      if (this.#watching) this.#onTick(TICK_MS * this.#ticks++);
      else this.close();
    });
  }

  /** Ends the wait. The timer lingers for a tick, in case another follows. */
  stop(): void {
    this.#watching = false;
  }

  close(): void {
    this.#timer?.clear();
    this.#timer = undefined;
  }
}
