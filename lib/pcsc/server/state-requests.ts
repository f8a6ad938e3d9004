/** A client's requests for the readers' states, and its wait for a change in them. */
import type { Connection } from './connection';
import { COUNT, COUNT_AND_RESULT, FIXED_RECORDS, Minor } from './messages';
import type { ReaderList } from './reader-list';

export class StateRequests {
  /** Of the protocol version that the client speaks. */
  minor: number = Minor.oldest;
  readonly #connection: Connection;
  readonly #readers: ReaderList;
  /** The array has to be as long as the client was told, even if a reader has come since. */
  #toldSize = FIXED_RECORDS;
  /** `fetching`: registered, but still to ask for the array, for which it would mistake a wake-up. */
  #wait: 'none' | 'fetching' | 'waiting' = 'none';
  /** The result of a wake-up that came while it was fetching. */
  #heldBack: number | undefined;

  constructor(connection: Connection, readers: ReaderList) {
    this.#connection = connection;
    this.#readers = readers;
  }

  readerStates(): void {
    this.#connection.send(this.#readers.records(FIXED_RECORDS));
  }

  readerEvents(): void {
    this.#connection.send(COUNT_AND_RESULT.encode({ count: this.#readers.events, rv: 0 }));
  }

  stateArraySize(): void {
    this.#toldSize = this.#readers.size;
    this.#connection.send(COUNT.encode({ count: this.#toldSize }));
  }

  stateArray(): void {
    this.#connection.send(this.#readers.records(this.#toldSize));
    if (this.#wait !== 'fetching') return;
    this.#wait = 'waiting';
    if (this.#heldBack !== undefined) this.wake(this.#heldBack);
  }

  waitForChange(): void {
    this.#heldBack = undefined;
    this.#wait = this.minor < Minor.withStateArray ? 'waiting' : 'fetching';
    if (this.#wait === 'waiting') this.readerStates();
  }

  /** If the wait has ended already, that message is on its way, and is the reply. */
  stopWaiting(): void {
    if (this.#wait === 'fetching') this.#wait = 'waiting';
    this.wake(0);
  }

  /** Ends the client's wait, if it is waiting. */
  wake(rv: number): void {
    if (this.#wait === 'fetching') this.#heldBack ||= rv;
    if (this.#wait !== 'waiting') return;
    this.#wait = 'none';
    this.#connection.send(COUNT_AND_RESULT.encode({ count: 0, rv }));
  }
}
