/** The interrupt messages: CCID 1.1, section 6.3. */
import { Parser } from 'binary-parser';

export const NotificationType = { NotifySlotChange: 0x50, HardwareError: 0x51 } as const;

export interface SlotChange {
  bMessageType: typeof NotificationType.NotifySlotChange;
  /** By slot number. `changed` is set if the slot has changed since the last notification. */
  slots: { present: boolean; changed: boolean }[];
}

export interface HardwareError {
  bMessageType: typeof NotificationType.HardwareError;
  bSlot: number;
  bSeq: number;
  /** 01h is overcurrent. */
  bHardwareErrorCode: number;
}

export type Notification = SlotChange | HardwareError;

const SLOTS_PER_BYTE = 4;
const HARDWARE_ERROR_LENGTH = 4;

const slotChange = new Parser()
  .uint8('bMessageType')
  .buffer('bmSlotICCState', { readUntil: 'eof' });
const hardwareError = new Parser()
  .uint8('bMessageType')
  .uint8('bSlot')
  .uint8('bSeq')
  .uint8('bHardwareErrorCode');

/** Every message of one interrupt transfer, up to the first that is cut short or a vendor's own. */
export function parseNotifications(bytes: Buffer, slotCount: number): Notification[] {
  const found: Notification[] = [];
  for (let rest = bytes; ;) {
    const isChange = rest[0] === NotificationType.NotifySlotChange;
    const length = isChange ? 1 + Math.ceil(slotCount / SLOTS_PER_BYTE) : HARDWARE_ERROR_LENGTH;
    if (rest.length < length || (!isChange && rest[0] !== NotificationType.HardwareError))
      return found;
    const message = rest.subarray(0, length);
    found.push(
      isChange
        ? parseSlotChange(message, slotCount)
        : (hardwareError.parse(message) as HardwareError),
    );
    rest = rest.subarray(length);
  }
}

function parseSlotChange(bytes: Buffer, slotCount: number): SlotChange {
  const { bmSlotICCState } = slotChange.parse(bytes) as { bmSlotICCState: Buffer };
  const slots = Array.from({ length: slotCount }, (_, slot) => {
    const bits = bmSlotICCState.readUInt8(slot >> 2) >> (2 * (slot % SLOTS_PER_BYTE));
    return { present: (bits & 1) !== 0, changed: (bits & 2) !== 0 };
  });
  return { bMessageType: NotificationType.NotifySlotChange, slots };
}

export function encodeNotification(message: Notification): Buffer {
  if (message.bMessageType === NotificationType.HardwareError) {
    return Buffer.from([
      message.bMessageType,
      message.bSlot,
      message.bSeq,
      message.bHardwareErrorCode,
    ]);
  }
  const state = Buffer.alloc(Math.ceil(message.slots.length / SLOTS_PER_BYTE));
  for (const [slot, { present, changed }] of message.slots.entries()) {
    const bits = (Number(present) | (Number(changed) << 1)) << (2 * (slot % SLOTS_PER_BYTE));
    state[slot >> 2] = state.readUInt8(slot >> 2) | bits;
  }
  return Buffer.concat([Buffer.of(message.bMessageType), state]);
}
