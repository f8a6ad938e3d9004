/** SCardControl: the same bytes in and out as pcscd with ACS's driver. */
import { LCD_CELLS } from '../acr83/display';
import { READ_KEY_LENGTH } from '../acr83/keypad';
import {
  STATUS_OFFSET,
  VendorCommand,
  vendorEscape,
  vendorExchange,
} from '../acr83/vendor-command';
import { checkInteger, checkOptions } from '../arguments';
import { type Bytes, EMPTY, hex, toBuffer } from '../bytes';
import type { Call } from '../ccid/call';
import { SlotError } from '../ccid/slot-errors';
import { CcidError, hasCode } from '../errors';
import {
  Control,
  controlCodeOf,
  controlNumber,
  encodeDisplayProperties,
  encodeFeatures,
  encodePinProperties,
  encodeTlvProperties,
  Feature,
  featureTags,
  parsePart10,
  PART10_STATUS,
} from '../pin/part10';
import type { PinOperation } from '../pin/structure';
import { checkHasPad, enterPin } from '../slot/pin-entry';
import { CALL_KEYS, type CallOptions, type Job } from '../slot/queue';
import { holdSession } from '../slot/sessions';
import type { Slot } from '../slot/slot';
import type { Session } from '../tpdu/session';

/** What a control is for: a Card's session, or with none whatever card the application has. */
interface Target {
  slot: Slot;
  session?: Session;
}

export function rawEscape(slot: Slot, data: Buffer, call: Call): Promise<Buffer> {
  return slot.profile.quirk.acsCommands ? vendorEscape(slot, data, call) : slot.escape(data, call);
}

/** Checks a caller's arguments, and gives the work for the queue. */
export function controlJob(
  target: Target,
  code: number,
  data: Bytes,
  options: CallOptions,
): Job<Buffer> {
  checkOptions('control', options, CALL_KEYS);
  checkInteger('A control code', code, 0, 0xffff_ffff);
  const input = toBuffer(data, "A control's data");
  return (call) => control(target, code, input, call);
}

async function control(target: Target, code: number, data: Buffer, call: Call): Promise<Buffer> {
  const { slot } = target;
  const { bPINSupport, wLcdLayout, pad, level, quirk, info } = slot.profile;
  // A PC/SC caller gets a vendor reply from its status on.
  const vendor = async (command: number, body: Buffer): Promise<Buffer> =>
    (await vendorExchange(slot, command, body, call)).subarray(STATUS_OFFSET);
  switch (controlNumber(code)) {
    case Control.GET_FEATURE_REQUEST:
      return encodeFeatures(bPINSupport);
    case Control.IFD_PIN_PROPERTIES:
      return encodePinProperties(wLcdLayout, pad);
    case Control.IFD_DISPLAY_PROPERTIES:
      return encodeDisplayProperties(wLcdLayout);
    case Control.GET_TLV_PROPERTIES:
      return encodeTlvProperties({
        wLcdLayout,
        pad,
        dwMaxAPDUDataSize: level === 'short-apdu' ? 0 : 0x1_0000,
        bPPDUSupport: quirk.acsCommands ? 0x03 : 0,
        wIdVendor: info.vendorId,
        wIdProduct: info.productId,
      });
    case Control.VERIFY_PIN_DIRECT:
      return directPin(target, 'verify', data, call);
    case Control.MODIFY_PIN_DIRECT:
      return directPin(target, 'modify', data, call);
    case Control.CCID_ESCAPE:
    case Control.VENDOR_IFD_EXCHANGE:
      return rawEscape(slot, data, call);
    case Control.GET_FIRMWARE_VERSION:
      return vendor(VendorCommand.firmware, EMPTY);
    case Control.DISPLAY_LCD_MESSAGE:
      checkLength('DISPLAY_LCD_MESSAGE', data, 1, LCD_CELLS);
      return vendor(
        VendorCommand.display,
        Buffer.concat([data, Buffer.alloc(LCD_CELLS - data.length, ' ')]),
      );
    case Control.READ_KEY:
      checkLength('READ_KEY', data, READ_KEY_LENGTH, READ_KEY_LENGTH);
      return vendor(VendorCommand.readKey, data);
    default:
      throw new CcidError(
        'NOT_SUPPORTED',
        `Control code ${hex(code, 8)}h is not known. The feature request, 42000D48h, lists this reader's.`,
      );
  }
}

/** Part 10's supplement: FF C2 01 and a feature's tag. ACS's driver answers these for its pads. */
export function isPseudoApdu({ profile }: Slot, bytes: Buffer): boolean {
  return (
    bytes[0] === 0xff &&
    bytes[1] === 0xc2 &&
    bytes[2] === 0x01 &&
    bytes.length > 3 &&
    profile.quirk.acsCommands === true
  );
}

/** The feature's answer and then 9000, or a PIN entry's own status word. Tag 00 lists the features. */
export async function answerPseudoApdu(target: Target, bytes: Buffer, call: Call): Promise<Buffer> {
  const tags = featureTags(target.slot.profile.bPINSupport);
  const tag = bytes.readUInt8(3);
  if (tag === 0) return Buffer.of(...tags, 0x90, 0x00);
  if (!tags.includes(tag)) return Buffer.of(0x6a, 0x86);
  const data = bytes.subarray(5);
  const entersPin = tag <= Feature.MODIFY_PIN_DIRECT;
  const takesData = entersPin || tag === Feature.CCID_ESC_COMMAND;
  if (takesData && (data.length === 0 || bytes[4] !== data.length)) return Buffer.of(0x67, 0x00);
  const answer = await control(target, controlCodeOf(tag), data, call);
  return entersPin ? answer : Buffer.concat([answer, Buffer.of(0x90, 0x00)]);
}

function checkLength(name: string, { length }: Buffer, min: number, max: number): void {
  if (length < min || length > max) {
    throw new CcidError(
      'INVALID_ARGUMENT',
      `${name} takes ${min === max ? min : `${min} to ${max}`} bytes, not ${length}.`,
    );
  }
}

/** The layout is left to the reader to judge, so that whatever works through pcscd works here. */
async function directPin(
  { slot, session: own }: Target,
  operation: PinOperation,
  data: Buffer,
  call: Call,
): Promise<Buffer> {
  checkHasPad(slot.profile, operation);
  const status = (outcome: keyof typeof PART10_STATUS): Buffer =>
    Buffer.from(PART10_STATUS[outcome], 'hex');
  const structure = parsePart10(operation, data);
  if (!structure) return status('refused');
  // An ended session is not replaced: the PIN was meant for that card, not for the next one.
  const session = own ?? slot.held ?? (await holdSession(slot, {}, call));
  try {
    const outcome = await enterPin(slot, session, structure, call);
    return typeof outcome === 'string' ? status(outcome) : outcome;
  } catch (error) {
    if (hasCode(error, 'INVALID_PIN_FORMAT') && error.bError === SlotError.CMD_ABORTED)
      return status('refused');
    throw error;
  }
}
