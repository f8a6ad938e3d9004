/** Which commands the application is held to, and which are the driver's own. */
import { ClassRequest, CommandStatus, commandStatusOf, CommandType } from '../../ccid/messages';
import type { Origin } from '../../ccid/origin';
import { formatUsbId, parseDeviceDescriptor } from '../../usb/descriptors';
import type { UsbDescriptors } from '../../usb/device';
import type { DissectedCommand, DissectedReply } from '../traffic/dissected';
import { Dissector } from '../traffic/dissector';
import { type BulkEvent, type CcidEvent, isBulk } from '../traffic/events';
import { isWhole } from '../traffic/message-assembler';

/** The commands that an application can cause. Status polls are free, whoever asked for them. */
const APPLICATION_TYPES: readonly number[] = [
  CommandType.IccPowerOn,
  CommandType.IccPowerOff,
  CommandType.XfrBlock,
  CommandType.Secure,
  CommandType.Escape,
];

/** The origin of a command that the driver gave as `stated`. Keeping the link up is always its own affair. */
export function effectiveOrigin({ message, role, t1 }: DissectedCommand, stated: Origin): Origin {
  const isRequest = t1?.block.kind === 'S' && !t1.block.response;
  return APPLICATION_TYPES.includes(message.bMessageType) && role !== 'pps' && !isRequest
    ? stated
    : 'driver';
}

/**
 * Sets the origin of each command of one interface. It stays unset for an escape of which the
 * capture does not tell, since a caller's own quirk can make the driver send any.
 */
export function assignOrigins(
  events: readonly CcidEvent[],
  recordingFormat: number | undefined,
  descriptors: UsbDescriptors,
): void {
  const dissector = new Dissector();
  const { idVendor, idProduct } = parseDeviceDescriptor(descriptors.device);
  const usbId = formatUsbId(idVendor, idProduct);
  const format1 = (recordingFormat ?? 1) === 1 ? new Format1Origins(usbId) : undefined;
  for (const event of events) {
    if (event.kind === 'control' && event.setup.bRequest === ClassRequest.ABORT) format1?.abort();
    if (!isBulk(event) || !isWhole(event.frame.bytes, event.kind)) continue;
    const dissected = dissector[event.kind](event.frame);
    if (dissected.direction === 'reply') {
      format1?.reply(dissected);
    } else {
      event.origin = effectiveOrigin(dissected, event.origin ?? 'application');
      format1?.command(event, dissected);
      if (recordingFormat === undefined && isLibccidsOwn(dissected, usbId)) event.origin = 'driver';
    }
  }
}

/** libccid asks a Gemalto reader for its firmware whenever a program asks for its properties. */
function isLibccidsOwn(
  { message: { bMessageType, abData } }: DissectedCommand,
  usbId: string,
): boolean {
  return (
    bMessageType === CommandType.Escape &&
    usbId.startsWith('08e6:') &&
    abData.toString('hex') === '02'
  );
}

/** What release 0e3d3f4 sent by itself, to which readers. That is history, so it never changes. */
const FORMAT_1 = {
  atOpen: { '0400000000': /^072f:(90d2|8205)$/, '6a': /^08e6:|^0982:0008$/ } as Record<
    string,
    RegExp | undefined
  >,
  beforePinEntry: '800200',
  afterFailedPowerOn: '1f01',
};

interface SlotHistory {
  /** The last command, and whether it succeeded. */
  last?: { event: BulkEvent; type: number; escape?: string; succeeded?: boolean };
  /** The call under way has sent a power-on. */
  isActivating?: boolean;
}

/**
 * Format 1 states no origins, but they follow from the habits of the driver that wrote it: it began
 * each opening, connect, reset and power-off with GetSlotStatus. Where that leaves a doubt, as with
 * every power-off, the command counts as the driver's, which the application may still send.
 */
class Format1Origins {
  readonly #usbId: string;
  readonly #slots = new Map<number, SlotHistory>();
  /** A command went wrong, so the next polls are the driver's probes and begin no call. */
  #isProbing = false;
  #isAnswered = true;

  constructor(usbId: string) {
    this.#usbId = usbId;
  }

  abort(): void {
    this.#isProbing = true;
  }

  command(
    event: BulkEvent,
    { message: { bMessageType: type, bSlot, abData } }: DissectedCommand,
  ): void {
    const slot = this.#slots.get(bSlot) ?? {};
    this.#slots.set(bSlot, slot);
    const { last } = slot;
    const isPoll = type === CommandType.GetSlotStatus;
    this.#isProbing =
      (isPoll || type === CommandType.Abort) && (this.#isProbing || !this.#isAnswered);
    this.#isAnswered = false;
    if (this.#isProbing && last) return;

    const escape = type === CommandType.Escape ? abData.toString('hex') : undefined;
    if (escape !== undefined) event.origin = this.#isOwnEscape(escape, slot) ? 'driver' : undefined;
    if (type === CommandType.Secure && last?.escape === FORMAT_1.beforePinEntry)
      last.event.origin = 'driver';
    if (type === CommandType.IccPowerOff || (type === CommandType.IccPowerOn && slot.isActivating))
      event.origin = 'driver';

    if (type === CommandType.IccPowerOn) slot.isActivating = true;
    else if (isPoll || event.origin !== 'driver') slot.isActivating = false;
    slot.last = { event, type, escape };
  }

  reply({ message, answers }: DissectedReply): void {
    const last = this.#slots.get(message.bSlot)?.last;
    if (!answers || !last || commandStatusOf(message) === CommandStatus.timeExtension) return;
    this.#isAnswered = true;
    if (answers.frame === last.event.frame)
      last.succeeded = commandStatusOf(message) === CommandStatus.processed;
  }

  #isOwnEscape(escape: string, { last }: SlotHistory): boolean {
    if (escape === FORMAT_1.afterFailedPowerOn)
      return last?.type === CommandType.IccPowerOn && !last.succeeded;
    const isRetry = last?.escape === escape && last.event.origin === 'driver' && !last.succeeded;
    return (
      FORMAT_1.atOpen[escape]?.test(this.#usbId) === true &&
      (last?.type === CommandType.GetSlotStatus || isRetry)
    );
  }
}
