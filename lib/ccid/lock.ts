import type { Call } from './call';

/** Lets one call at a time use a reader's pipes, in order of arrival. */
export class Lock {
  #held = false;
  readonly #waiting = new Set<() => void>();

  /** Takes the lock if it is free, without the cost of a promise. */
  tryAcquire(): boolean {
    return !this.#held && (this.#held = true);
  }

  /** Waits behind the holder. Only after `tryAcquire` has failed. */
  acquire(call: Call): Promise<void> {
    return new Promise((resolve, reject) => {
      call.throwIfStopped();
      const grant = (): void => {
        call.onStop = undefined;
        call.awaitsLock = false;
        resolve();
      };
      this.#waiting.add(grant);
      call.awaitsLock = true;
      call.onStop = (reason) => {
        this.#waiting.delete(grant);
        reject(reason);
      };
    });
  }

  release(): void {
    this.#held = this.#waiting.size > 0;
    if (!this.#held) return;
    const [first] = this.#waiting;
    if (first && this.#waiting.delete(first)) first();
  }
}
