/** One slot as PC/SC's handles share it: with each other, and with the application's own calls. */
import { Reader } from '../reader/reader';
import type { Slot } from '../slot/slot';
import { CardPower } from './card-power';
import { Sharing } from './sharing';

export class SharedSlot {
  readonly slot: Slot;
  readonly power: CardPower;
  readonly sharing = new Sharing();
  /** Stops following the reader. */
  readonly stop: () => void;

  /** `isServed`: its handles are those of other processes. */
  constructor(
    readonly reader: Reader,
    readonly isServed: boolean,
  ) {
    this.slot = Reader.slotOf(reader);
    this.power = new CardPower(this.slot, isServed);
    // A transaction cannot outlive its card.
    this.stop = Reader.follow(reader, (event) => event !== 'card' && this.sharing.endTransaction());
  }
}
