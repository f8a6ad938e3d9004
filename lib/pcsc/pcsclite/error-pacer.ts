/**
 * Some libraries answer each `error` with a new factory, which meets the same busy reader at once.
 * So a factory that follows another's error waits with its own: for a second, and twice as long for
 * each one that was left open.
 */
import { after, now, type Timer } from '../../clock';

const PAUSE_MS = 1000;
const MAX_TIMER_MS = 2 ** 31 - 1;

/** What the factories for the same devices share. */
interface History {
  /** Those that have reported an error, and are still open. */
  reporters: Set<ErrorPacer>;
  latestAt?: number;
}

const histories = new WeakMap<object, History>();

export class ErrorPacer {
  readonly #history: History;
  readonly #waiting = new Map<string, Timer>();

  constructor(devices: object) {
    this.#history = histories.get(devices) ?? { reporters: new Set() };
    histories.set(devices, this.#history);
  }

  /** Calls `report` now or later, in place of any that waits for the same reader. */
  pace(reader: string, report: () => void): void {
    this.cancel(reader);
    const { reporters, latestAt = -Infinity } = this.#history;
    const ms = reporters.has(this) ? 0 : latestAt + PAUSE_MS * 2 ** reporters.size - now();
    if (ms > 0) {
      this.#waiting.set(
        reader,
        after(Math.min(ms, MAX_TIMER_MS), () => this.pace(reader, report)),
      );
      return;
    }
    reporters.add(this);
    this.#history.latestAt = now();
    report();
  }

  cancel(reader: string): void {
    this.#waiting.get(reader)?.clear();
    this.#waiting.delete(reader);
  }

  close(): void {
    for (const reader of this.#waiting.keys()) this.cancel(reader);
    this.#history.reporters.delete(this);
  }
}
