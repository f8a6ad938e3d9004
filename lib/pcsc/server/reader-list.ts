/** The readers that clients can see, each at a fixed place among the state records. */
import { CcidError } from '../../errors';
import { Reader } from '../../reader/reader';
import { Names } from '../names';
import { FIXED_RECORDS, NAME_LENGTH, STATE_RECORD } from './messages';
import { ServedSlot, type SlotListener } from './served-slot';

const UNUSED_RECORD = Buffer.alloc(STATE_RECORD.size);

/** Two servers would each power the card off under the other's clients. */
const served = new WeakSet<Reader>();

export class ReaderList {
  /** Arrivals and departures. A client takes 0 for "not known", so they are counted from 1. */
  events = 1;
  readonly #listener: SlotListener;
  readonly #names = new Names(NAME_LENGTH - 1);
  /** It never shrinks: clients rely on that. */
  readonly #listed = Array<ServedSlot | undefined>(FIXED_RECORDS).fill(undefined);
  /** Each reader, listed yet or not, with what takes it away. */
  readonly #readers = new Map<Reader, () => Promise<void>>();

  constructor(listener: SlotListener) {
    this.#listener = listener;
  }

  get size(): number {
    return this.#listed.length;
  }

  records(count: number): Buffer {
    return Buffer.concat(this.#listed.slice(0, count).map((slot) => slot?.record ?? UNUSED_RECORD));
  }

  find(name: string): ServedSlot | undefined {
    return this.#listed.find((slot) => slot?.name === name);
  }

  /** Lists the reader once the state of its card is known. */
  async add(reader: Reader): Promise<void> {
    if (this.#readers.has(reader) || Reader.slotOf(reader).ended) return;
    if (served.has(reader))
      throw new CcidError('READER_BUSY', `Another servePcsc() has ${reader.info.name} already.`);
    served.add(reader);
    const slot = new ServedSlot(this.#names.take(reader.info), reader, this.#listener);
    const remove = (): Promise<void> => {
      unfollow();
      served.delete(reader);
      this.#readers.delete(reader);
      this.#names.release(reader.info);
      if (this.#listed.includes(slot)) this.#set(this.#listed.indexOf(slot), undefined);
      return slot.stop();
    };
    const unfollow = Reader.follow(reader, (event) => {
      if (event === 'removed' || event === 'close') void remove();
    });
    this.#readers.set(reader, remove);
    await slot.start();
    const free = this.#listed.indexOf(undefined);
    if (this.#readers.has(reader)) this.#set(free < 0 ? this.size : free, slot);
  }

  async clear(): Promise<void> {
    await Promise.all([...this.#readers.values()].map((remove) => remove()));
  }

  #set(index: number, slot: ServedSlot | undefined): void {
    this.#listed[index] = slot;
    this.events++;
    this.#listener.onChange();
  }
}
