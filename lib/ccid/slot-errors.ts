/** The slot error register: CCID 1.1, table 6.2-2. */
import { hex } from '../bytes';

export const SlotError = {
  CMD_NOT_SUPPORTED: 0x00,
  CMD_SLOT_BUSY: 0xe0,
  PIN_CANCELLED: 0xef,
  PIN_TIMEOUT: 0xf0,
  BUSY_WITH_AUTO_SEQUENCE: 0xf2,
  DEACTIVATED_PROTOCOL: 0xf3,
  PROCEDURE_BYTE_CONFLICT: 0xf4,
  ICC_CLASS_NOT_SUPPORTED: 0xf5,
  ICC_PROTOCOL_NOT_SUPPORTED: 0xf6,
  BAD_ATR_TCK: 0xf7,
  BAD_ATR_TS: 0xf8,
  HW_ERROR: 0xfb,
  XFR_OVERRUN: 0xfc,
  XFR_PARITY_ERROR: 0xfd,
  ICC_MUTE: 0xfe,
  CMD_ABORTED: 0xff,
} as const;

/** Codes from 81h to C0h are each vendor's own; these are the ones that readers are known to use. */
export const VendorSlotError = {
  PINS_DIFFER: 0x84,
  SHORT_CIRCUIT: 0xa2,
  ATR_TOO_LONG: 0xa3,
  NO_DATA: 0xab,
  EMV_MODE_ATR: 0xb0,
  EMV_MODE_PROTOCOL: 0xbb,
  T1_CARD_ERROR: 0xbd,
  BAD_APDU_LENGTH: 0xbe,
} as const;

const ALL = { ...SlotError, ...VendorSlotError };

const MEANINGS: Record<keyof typeof ALL, string> = {
  CMD_NOT_SUPPORTED: 'the reader does not have this command',
  CMD_SLOT_BUSY: 'the reader is still working on another command',
  PIN_CANCELLED: 'PIN entry was cancelled',
  PIN_TIMEOUT: 'PIN entry timed out',
  BUSY_WITH_AUTO_SEQUENCE: 'the reader is still activating the card',
  DEACTIVATED_PROTOCOL: 'the protocol is switched off in the reader',
  PROCEDURE_BYTE_CONFLICT: 'the card sent a T=0 procedure byte that does not suit the command',
  ICC_CLASS_NOT_SUPPORTED: 'the card needs another voltage',
  ICC_PROTOCOL_NOT_SUPPORTED: "the reader does not run the card's protocol",
  BAD_ATR_TCK: "the ATR's check byte is wrong",
  BAD_ATR_TS: "the ATR's first byte is wrong",
  HW_ERROR: 'a hardware fault, such as a short circuit',
  XFR_OVERRUN: "the card's answer overran the reader",
  XFR_PARITY_ERROR: "a parity error on the card's line",
  ICC_MUTE: 'the card did not answer',
  CMD_ABORTED: 'the command was aborted',
  PINS_DIFFER: 'on ACS readers, the two new PINs differ',
  SHORT_CIRCUIT: 'on some readers, the card is short-circuited',
  ATR_TOO_LONG: 'on some readers, the ATR is too long',
  NO_DATA: 'on some readers, no data was exchanged',
  EMV_MODE_ATR: 'on some readers, EMV mode refuses the card',
  EMV_MODE_PROTOCOL: "on some readers, EMV mode refuses the card's protocol",
  T1_CARD_ERROR: 'on some readers, the card broke T=1',
  BAD_APDU_LENGTH: "on some readers, the APDU's length is wrong",
};

const HEADER_FIELDS: Record<number, string | undefined> = { 1: 'dwLength', 5: 'bSlot', 6: 'bSeq' };

/** Whether bError is the offset of a byte that the reader objects to. */
export function isByteOffset(bError: number): boolean {
  return bError >= 0x01 && bError <= 0x7f;
}

export function isBusy(bError: number): boolean {
  return bError === SlotError.CMD_SLOT_BUSY || bError === SlotError.BUSY_WITH_AUTO_SEQUENCE;
}

/** Whether something went wrong on the line between the reader and the card. */
export function isLineFault(bError: number | undefined): boolean {
  return (
    bError === SlotError.ICC_MUTE ||
    bError === SlotError.XFR_PARITY_ERROR ||
    bError === SlotError.XFR_OVERRUN ||
    bError === SlotError.PROCEDURE_BYTE_CONFLICT
  );
}

/** Whether the reader turned the command down as a whole, so that none of it went to the card. */
export function isRefusal(bError: number): boolean {
  return (
    bError === SlotError.CMD_NOT_SUPPORTED ||
    bError === SlotError.DEACTIVATED_PROTOCOL ||
    bError === SlotError.ICC_PROTOCOL_NOT_SUPPORTED ||
    isByteOffset(bError) ||
    isBusy(bError)
  );
}

/** `ICC_MUTE (FEh): the card did not answer`. */
export function describeSlotError(bError: number): string {
  const name = (Object.keys(ALL) as (keyof typeof ALL)[]).find((key) => ALL[key] === bError);
  if (name) return `${name} (${hex(bError)}h): ${MEANINGS[name]}`;
  if (!isByteOffset(bError)) return `slot error ${hex(bError)}h, which CCID does not define`;
  const field = HEADER_FIELDS[bError] ?? `the byte at offset ${bError}`;
  return `BAD_PARAMETER (${hex(bError)}h): the reader objects to ${field}`;
}
