/** Which handles are connected to a slot, and which of them has a transaction open. */
import { after, type Timer } from '../clock';
import { CONSTANTS } from './constants';
import { Refusal } from './results';

const { SCARD_SHARE_EXCLUSIVE: EXCLUSIVE } = CONSTANTS;

interface Waiter {
  handle: object;
  start(): void;
  refuse(): void;
}

export class Sharing {
  readonly #shareModes = new Map<object, number>();
  readonly #waiters = new Set<Waiter>();
  #locker: { handle: object; end(): void } | undefined;

  /** The number of connections, or -1 for an exclusive one. */
  get count(): number {
    return [...this.#shareModes.values()].includes(EXCLUSIVE) ? -1 : this.#shareModes.size;
  }

  shareModeOf(handle: object): number | undefined {
    return this.#shareModes.get(handle);
  }

  /** Throws if another handle is exclusive, or this one wants to be and is not alone. */
  check(handle: object, shareMode?: number): void {
    for (const [other, mode] of this.#shareModes) {
      if (other !== handle && (mode === EXCLUSIVE || shareMode === EXCLUSIVE))
        throw new Refusal('SHARING_VIOLATION', 'An earlier connect holds the card. Wait for it.');
    }
  }

  /** Without a share mode, the handle is no longer connected. */
  set(handle: object, shareMode: number | undefined): void {
    if (shareMode === undefined) this.#shareModes.delete(handle);
    else this.#shareModes.set(handle, shareMode);
  }

  /** Call it in the handle's turn. `end` must unlock. */
  lock(handle: object, end: () => void): void {
    this.#locker = { handle, end };
  }

  endTransaction(): void {
    this.#locker?.end();
  }

  unlock(handle: object): void {
    if (this.#locker?.handle !== handle) return;
    this.#locker = undefined;
    for (const waiter of this.#waiters) if (this.#isFreeFor(waiter.handle)) waiter.start();
  }

  /**
   * Calls `action` once no other handle has a transaction open, in order of arrival, or refuses
   * after `ms`. What `action` queues at once is ahead of any later transaction.
   */
  inTurn<T>(handle: object, ms: number, action: () => Promise<T>): Promise<T> {
    if (this.#isFreeFor(handle)) return action();
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        timer?.clear();
        this.#waiters.delete(waiter);
      };
      const waiter: Waiter = {
        handle,
        start: () => {
          leave();
          resolve(action());
        },
        refuse: () => {
          leave();
          reject(new Refusal('SHARING_VIOLATION', 'Another handle has a transaction open.'));
        },
      };
      const timer: Timer | undefined = ms < Infinity ? after(ms, () => waiter.refuse()) : undefined;
      this.#waiters.add(waiter);
    });
  }

  /** Refuses the handle's waiting call now. */
  withdraw(handle: object): void {
    for (const waiter of this.#waiters) if (waiter.handle === handle) waiter.refuse();
  }

  #isFreeFor(handle: object): boolean {
    return (this.#locker?.handle ?? handle) === handle;
  }
}
