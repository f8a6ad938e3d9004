/**
 * The origins of commands in a capture that does not state them.
 *
 * In format 1 they follow from the habits of the release that wrote it, which began each opening,
 * connect, reset and power-off with GetSlotStatus. Where a doubt remains, the command is presumed
 * to be the driver's: better to miss a change than to fail a test that has not changed.
 */
import { ClassRequest, CommandStatus, commandStatusOf, CommandType } from '../../ccid/messages';
import { formatUsbId, parseDeviceDescriptor } from '../../usb/descriptors';
import type { UsbDescriptors } from '../../usb/device';
import type { DissectedCommand, DissectedReply } from '../traffic/dissected';
import { dissectAll } from '../traffic/dissector';
import type { BulkEvent, CcidEvent } from '../traffic/events';
import { isUnsolicited } from './timeline';

const { Abort, Escape, GetSlotStatus, IccPowerOff, IccPowerOn, Secure, XfrBlock } = CommandType;

/** The escapes that drivers sent by themselves, and to which readers. This is history, not a quirk table. */
const OWN_ESCAPES: Record<
  string,
  { usbId: RegExp; when: 'open' | 'failed power-on' | 'PIN entry' | 'libccid' } | undefined
> = {
  '0400000000': { usbId: /^072f:(90d2|8205)$/, when: 'open' },
  '6a': { usbId: /^08e6:|^0982:0008$/, when: 'open' },
  '1f01': { usbId: /^08e6:4433$|^046a:0005$/, when: 'failed power-on' },
  '800200': { usbId: /^04e6:e003$/, when: 'PIN entry' },
  '02': { usbId: /^08e6:/, when: 'libccid' },
};

interface SlotHistory {
  /** The last command other than a poll, and how many polls have followed it. */
  last?: { event: BulkEvent; type: number; escape?: string; succeeded?: boolean };
  polls: number;
  /** The call under way has sent a power-on. */
  isActivating?: boolean;
  /** Since its power-on the card has done an exchange, and nothing has gone wrong. */
  health?: 'untried' | 'sound' | 'troubled';
  /** A power-off of a sound card, which is the application's unless the reader was being closed. */
  powerOff?: BulkEvent;
}

export function presumeOrigins(
  events: readonly CcidEvent[],
  { device }: UsbDescriptors,
  isForeign: boolean,
): void {
  const { idVendor, idProduct } = parseDeviceDescriptor(device);
  const presumer = new Presumer(formatUsbId(idVendor, idProduct), isForeign);
  let seen = 0;
  for (const [event, dissected, index] of dissectAll(events)) {
    for (const other of events.slice(seen, index)) presumer.other(other);
    seen = index + 1;
    if (dissected.direction === 'command') presumer.command(event, dissected);
    else presumer.reply(dissected);
  }
}

class Presumer {
  readonly #usbId: string;
  readonly #isForeign: boolean;
  readonly #slots = new Map<number, SlotHistory>();
  /** A command went wrong, so the next polls are the driver's probes and begin no call. */
  #isProbing = false;
  #isAnswered = true;

  constructor(usbId: string, isForeign: boolean) {
    this.#usbId = usbId;
    this.#isForeign = isForeign;
  }

  other(event: CcidEvent): void {
    const isAbort = event.kind === 'control' && event.setup.bRequest === ClassRequest.ABORT;
    this.#isProbing ||= isAbort;
    if (isAbort || isUnsolicited(event)) this.#noteTrouble();
  }

  command(event: BulkEvent, command: DissectedCommand): void {
    const { bMessageType: type, bSlot, abData } = command.message;
    const slot = this.#slots.get(bSlot) ?? { polls: 0 };
    this.#slots.set(bSlot, slot);
    if (!this.#isAnswered) this.#noteTrouble();
    this.#isProbing =
      (type === GetSlotStatus || type === Abort) && (this.#isProbing || !this.#isAnswered);
    this.#isAnswered = false;
    if (this.#isProbing && (slot.last ?? type === Abort)) return;
    if (type === GetSlotStatus) {
      slot.polls++;
      slot.isActivating = false;
      return;
    }

    // After a close come the opening's poll and, before any power-on, that of the connect.
    if (slot.powerOff && slot.polls <= (type === IccPowerOn ? 1 : 0))
      slot.powerOff.origin = 'presumed-application';
    slot.powerOff =
      type === IccPowerOff && slot.health === 'sound' && slot.polls > 0 ? event : undefined;
    if (type === Secure && slot.last && this.#when(slot.last.escape) === 'PIN entry')
      slot.last.event.origin = 'presumed-driver';

    const escape = type === Escape ? abData.toString('hex') : undefined;
    if (escape !== undefined)
      event.origin = this.#isOwnEscape(escape, slot) ? 'presumed-driver' : 'presumed-application';
    else if (
      type === IccPowerOff ||
      (type === IccPowerOn && slot.isActivating) ||
      keepsLinkUp(command)
    )
      event.origin = 'presumed-driver';

    if (type === IccPowerOn || type === IccPowerOff) slot.health = 'untried';
    if (type === IccPowerOn) slot.isActivating = true;
    else if (event.origin === 'application' || event.origin === 'presumed-application')
      slot.isActivating = false;
    slot.last = { event, type, escape };
    slot.polls = 0;
  }

  reply({ message, answers, complete, t1 }: DissectedReply): void {
    const slot = this.#slots.get(message.bSlot);
    const status = commandStatusOf(message);
    if (!answers || !slot || status === CommandStatus.timeExtension) return;
    this.#isAnswered = true;
    const { bMessageType: type } = answers.message;
    if (slot.last?.type === type) slot.last.succeeded = status === CommandStatus.processed;
    if (type !== XfrBlock && type !== Secure) return;
    if (status !== CommandStatus.processed || t1?.block.kind === 'invalid')
      slot.health = 'troubled';
    else if (complete && slot.health === 'untried') slot.health = 'sound';
  }

  #noteTrouble(): void {
    for (const slot of this.#slots.values()) slot.health = 'troubled';
  }

  #when(escape = ''): string | undefined {
    const known = OWN_ESCAPES[escape];
    return known?.usbId.test(this.#usbId) ? known.when : undefined;
  }

  #isOwnEscape(escape: string, { last, polls }: SlotHistory): boolean {
    const followsFailure = last !== undefined && !last.succeeded && polls === 0;
    switch (this.#when(escape)) {
      case 'open':
        return (
          polls > 0 ||
          (followsFailure && last.escape === escape && last.event.origin === 'presumed-driver')
        );
      case 'failed power-on':
        return followsFailure && last.type === IccPowerOn;
      case 'libccid':
        return this.#isForeign;
      default:
        return false;
    }
  }
}

/** A PPS request, or a T=1 request such as IFS or RESYNCH. */
function keepsLinkUp({ role, t1 }: DissectedCommand): boolean {
  return role === 'pps' || (t1?.block.kind === 'S' && !t1.block.response);
}
