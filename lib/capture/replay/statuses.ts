/** The state of each slot as a replay goes on, for answers that the recording does not hold. */
import { EMPTY } from '../../bytes';
import {
  CommandStatus,
  CommandType,
  encodeReply,
  HEADER_LENGTH,
  IccStatus,
  isReplyType,
  ReplyType,
} from '../../ccid/messages';
import { NotificationType, parseNotifications } from '../../ccid/notifications';
import type { MaskedBytes } from '../formats/masked-bytes';
import { type CcidEvent, Offset } from '../traffic/events';
import { seqOf, slotOf } from './timeline';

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
      this.#statuses.set(slotOf(event.frame), bytes.readUInt8(Offset.bStatus) & 3);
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

  /** A SlotStatus in answer to `command`, which fails if there is a `bError`. */
  replyTo(command: MaskedBytes, bError: number): Buffer {
    const bSlot = slotOf(command);
    const isPowerOff = command.bytes[0] === CommandType.IccPowerOff;
    if (isPowerOff && this.#statuses.get(bSlot) === IccStatus.active)
      this.#statuses.set(bSlot, IccStatus.inactive);
    const failed = bError === 0 ? 0 : CommandStatus.failed << 6;
    const bStatus = failed | (this.#statuses.get(bSlot) ?? IccStatus.absent);
    const reply = { bMessageType: ReplyType.SlotStatus, bStatus, bError, abData: EMPTY };
    return encodeReply(reply, bSlot, seqOf(command));
  }
}
