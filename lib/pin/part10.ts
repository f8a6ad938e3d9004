/** The control codes and byte layouts of PC/SC Part 10, as pcsc-lite with ACS's driver has them. */
import { Parser } from 'binary-parser';
import { HEADER_LENGTH } from '../iso7816/apdu';
import { ANY_VALIDATION, type PinPad } from './pad';
import type { PadOutcome } from './result';
import {
  DEFAULT_MESSAGES,
  NUMERIC_FIELDS,
  type PinOperation,
  type PinStructure,
  sizeOf,
} from './structure';

export const Feature = {
  VERIFY_PIN_DIRECT: 0x06,
  MODIFY_PIN_DIRECT: 0x07,
  IFD_PIN_PROPERTIES: 0x0a,
  IFD_DISPLAY_PROPERTIES: 0x11,
  GET_TLV_PROPERTIES: 0x12,
  CCID_ESC_COMMAND: 0x13,
} as const;

const FEATURE_BASE = 0x33_0000;

/** The arguments of SCARD_CTL_CODE. */
export const Control = {
  VENDOR_IFD_EXCHANGE: 1,
  GET_FIRMWARE_VERSION: 2078,
  DISPLAY_LCD_MESSAGE: 2079,
  READ_KEY: 2080,
  GET_FEATURE_REQUEST: 3400,
  CCID_ESCAPE: 3500,
  VERIFY_PIN_DIRECT: FEATURE_BASE + Feature.VERIFY_PIN_DIRECT,
  MODIFY_PIN_DIRECT: FEATURE_BASE + Feature.MODIFY_PIN_DIRECT,
  IFD_PIN_PROPERTIES: FEATURE_BASE + Feature.IFD_PIN_PROPERTIES,
  IFD_DISPLAY_PROPERTIES: FEATURE_BASE + Feature.IFD_DISPLAY_PROPERTIES,
  GET_TLV_PROPERTIES: FEATURE_BASE + Feature.GET_TLV_PROPERTIES,
} as const;

/** The only status words that the driver makes up, because Part 10 prescribes them. */
export const PART10_STATUS: Record<PadOutcome | 'refused', string> = {
  timeout: '6400',
  cancelled: '6401',
  mismatch: '6402',
  refused: '6b80',
};

const PCSC_LITE_BASE = 0x4200_0000;
const WINDOWS_DEVICE = 0x31;

/** The argument that SCARD_CTL_CODE made this code from, on pcsc-lite or on Windows. */
export function controlNumber(code: number): number | undefined {
  if (code >>> 24 === PCSC_LITE_BASE >>> 24) return code - PCSC_LITE_BASE;
  return code >>> 16 === WINDOWS_DEVICE && code % 4 === 0 ? (code & 0xffff) / 4 : undefined;
}

/** The tags of the features that a reader has. */
export function featureTags(bPINSupport: number): number[] {
  return [
    ...(bPINSupport & 1 ? [Feature.VERIFY_PIN_DIRECT] : []),
    ...(bPINSupport & 2 ? [Feature.MODIFY_PIN_DIRECT] : []),
    ...(bPINSupport ? [Feature.IFD_PIN_PROPERTIES] : []),
    Feature.IFD_DISPLAY_PROPERTIES,
    Feature.GET_TLV_PROPERTIES,
    Feature.CCID_ESC_COMMAND,
  ];
}

export function controlCodeOf(tag: number): number {
  return (
    PCSC_LITE_BASE + (tag === Feature.CCID_ESC_COMMAND ? Control.CCID_ESCAPE : FEATURE_BASE + tag)
  );
}

/** A run of tag, length and big-endian control code. */
export function encodeFeatures(bPINSupport: number): Buffer {
  return Buffer.concat(
    featureTags(bPINSupport).map((tag) => {
      const entry = Buffer.of(tag, 4, 0, 0, 0, 0);
      entry.writeUInt32BE(controlCodeOf(tag), 2);
      return entry;
    }),
  );
}

/** PIN_PROPERTIES_STRUCTURE: wLcdLayout, bEntryValidationCondition, bTimeOut2. */
export function encodePinProperties(wLcdLayout: number, pad: PinPad): Buffer {
  return Buffer.of(wLcdLayout, wLcdLayout >> 8, pad.validation ?? ANY_VALIDATION, 0);
}

/** DISPLAY_PROPERTIES_STRUCTURE: wLcdMaxCharacters, wLcdMaxLines. */
export function encodeDisplayProperties(wLcdLayout: number): Buffer {
  return Buffer.of(wLcdLayout, 0, wLcdLayout >> 8, 0);
}

export interface TlvProperties {
  wLcdLayout: number;
  pad: PinPad;
  /** 0 if the reader takes only short APDUs. */
  dwMaxAPDUDataSize: number;
  /** Whether pseudo-APDUs are answered. ACS's driver says 03h, and takes them by transmit. */
  bPPDUSupport: number;
  wIdVendor: number;
  wIdProduct: number;
}

export function encodeTlvProperties({ wLcdLayout, pad, ...reader }: TlvProperties): Buffer {
  const entry = (tag: number, size: number, value: number | undefined): number[] =>
    value === undefined
      ? []
      : [tag, size, ...Array.from({ length: size }, (_, i) => (value >>> (8 * i)) & 0xff)];
  const hasLimits = pad.maxLength !== undefined;
  return Buffer.from([
    ...entry(0x01, 2, wLcdLayout),
    ...entry(0x04, 2, wLcdLayout ? wLcdLayout & 0xff : undefined),
    ...entry(0x05, 2, wLcdLayout ? wLcdLayout >> 8 : undefined),
    ...entry(0x03, 1, 0), // bTimeOut2: CCID has only one timeout.
    ...entry(0x06, 1, pad.minLength),
    ...entry(0x07, 1, pad.maxLength),
    ...entry(0x02, 1, hasLimits ? (pad.validation ?? ANY_VALIDATION) : undefined),
    ...entry(0x09, 1, reader.bPPDUSupport),
    ...entry(0x0b, 2, reader.wIdVendor),
    ...entry(0x0c, 2, reader.wIdProduct),
    ...entry(0x0a, 4, reader.dwMaxAPDUDataSize),
  ]);
}

/** CCID's fields in CCID's order, plus a second timeout and the APDU's length. */
function layoutOf(operation: PinOperation): Parser {
  const parser = new Parser();
  for (const field of NUMERIC_FIELDS[operation]) {
    parser[sizeOf(field) === 2 ? 'uint16le' : 'uint8'](field);
    if (field === 'bTimeOut') parser.uint8('bTimeOut2');
  }
  return parser.buffer('bTeoPrologue', { length: 3 }).uint32le('ulDataLength');
}

/** Reads a PIN_VERIFY_STRUCTURE or PIN_MODIFY_STRUCTURE; nothing if it is malformed. */
export function parsePart10(operation: PinOperation, bytes: Buffer): PinStructure | undefined {
  const layout = layoutOf(operation);
  const abPINApdu = bytes.subarray(layout.sizeOf());
  if (abPINApdu.length < HEADER_LENGTH) return undefined;
  const fields = layout.parse(bytes) as PinStructure & { ulDataLength: number };
  const badCount =
    operation === 'modify' &&
    fields.bNumberMessage > 3 &&
    fields.bNumberMessage !== DEFAULT_MESSAGES;
  return badCount || fields.ulDataLength !== abPINApdu.length
    ? undefined
    : ({ ...fields, operation, abPINApdu } as PinStructure);
}
