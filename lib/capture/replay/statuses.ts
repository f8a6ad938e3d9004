/** The state of each slot as a replay goes on, for answers that the recording does not hold. */
import { CommandType, HEADER_LENGTH, IccStatus, isReplyType } from '../../ccid/messages';
import { NotificationType, parseNotifications } from '../../ccid/notifications';
import { SlotError } from '../../ccid/slot-errors';
import { fail } from '../../simulator/core/job';
import type { Outcome } from '../../simulator/core/slot';
import type { DissectedCommand } from '../traffic/dissected';
import type { CcidEvent } from '../traffic/events';
import { iccStatusIn, slotOf } from './timeline';

export class Statuses {
  /** bmICCStatus by slot. */
  readonly #statuses = new Map<number, number>();
  readonly #slotCount: number;

  constructor(events: readonly CcidEvent[], slotCount: number) {
    this.#slotCount = slotCount;
    // Until a slot's first reply, it is as that reply will find it.
    for (const event of events.toReversed()) if (event.kind === 'reply') this.note(event);
  }

  note(event: CcidEvent): void {
    if (event.kind === 'reply') {
      const { bytes } = event.frame;
      if (bytes.length < HEADER_LENGTH || !isReplyType(bytes.readUInt8(0))) return;
      this.#statuses.set(slotOf(event.frame), iccStatusIn(event.frame));
    } else {
      this.presenceIn(event)?.forEach(({ present, changed }, bSlot) => {
        if (changed) this.#statuses.set(bSlot, present ? IccStatus.inactive : IccStatus.absent);
      });
    }
  }

  presenceIn(event: CcidEvent): { present: boolean; changed: boolean }[] | undefined {
    if (event.kind !== 'notification') return undefined;
    const [first] = parseNotifications(event.data, this.#slotCount);
    return first?.bMessageType === NotificationType.NotifySlotChange ? first.slots : undefined;
  }

  of(bSlot: number): number {
    return this.#statuses.get(bSlot) ?? IccStatus.absent;
  }

  /** Runs a command that the recording does not have, with its effect on the card's power. */
  apply({ message: { bMessageType, bSlot } }: DissectedCommand, work: () => Outcome): Outcome {
    const isPowerOn = bMessageType === CommandType.IccPowerOn;
    if (this.of(bSlot) === IccStatus.absent) return isPowerOn ? fail(SlotError.ICC_MUTE) : work();
    if (isPowerOn || bMessageType === CommandType.IccPowerOff)
      this.#statuses.set(bSlot, IccStatus.inactive);
    const outcome = work();
    if (isPowerOn) this.#statuses.set(bSlot, IccStatus.active);
    return outcome;
  }
}
