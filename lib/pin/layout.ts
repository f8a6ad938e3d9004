/** A layout in plain terms, turned into CCID's bit fields. */
import { checkInteger, checkOneOf, checkOptions } from '../arguments';
import { toBuffer } from '../bytes';
import { CcidError } from '../errors';
import type { PinLayout, PinPosition } from './formats';
import { DATA_START, ENCODINGS } from './geometry';

const CODE = 'INVALID_PIN_FORMAT';
export const LAYOUT_KEYS = [
  'template',
  'encoding',
  'justification',
  'position',
  'blockSize',
  'lengthField',
  'currentOffset',
  'newOffset',
];

export interface LayoutFields {
  bmFormatString: number;
  bmPINBlockString: number;
  bmPINLengthFormat: number;
  bInsertionOffsetOld: number;
  bInsertionOffsetNew: number;
  abPINApdu: Buffer;
}

export function encodeLayout(layout: PinLayout, withCurrent: boolean): LayoutFields {
  const abPINApdu = toBuffer(layout.template, 'template', CODE);
  const encoding = ENCODINGS.indexOf(checkOneOf('encoding', layout.encoding, ENCODINGS, CODE));
  const right =
    checkOneOf('justification', layout.justification ?? 'left', ['left', 'right'], CODE) ===
    'right';
  const digits = encodePosition('position', layout.position ?? { bytes: 0 });
  const { lengthField } = layout;
  const length = encodePosition('lengthField.position', lengthField?.position ?? { bits: 0 });
  const lengthBits = lengthField
    ? checkInteger('lengthField.widthBits', lengthField.widthBits, 1, 15, CODE)
    : 0;

  const lc = Math.max(0, abPINApdu.length - DATA_START);
  const bInsertionOffsetOld = checkInteger(
    'currentOffset',
    layout.currentOffset ?? 0,
    0,
    0xff,
    CODE,
  );
  const halfway = withCurrent ? (lc + bInsertionOffsetOld) / 2 : 0;
  const bInsertionOffsetNew = checkInteger('newOffset', layout.newOffset ?? halfway, 0, 0xff, CODE);
  const rest = lc === 0 ? 0 : lc - bInsertionOffsetNew - (digits.inBytes ? digits.count : 0);
  const blockSize = checkInteger('blockSize', layout.blockSize ?? rest, 0, 15, CODE);

  return {
    bmFormatString:
      (digits.inBytes ? 0x80 : 0) | (digits.count << 3) | (right ? 0x04 : 0) | encoding,
    bmPINBlockString: (lengthBits << 4) | blockSize,
    bmPINLengthFormat: (length.inBytes ? 0x10 : 0) | length.count,
    bInsertionOffsetOld,
    bInsertionOffsetNew,
    abPINApdu,
  };
}

function encodePosition(name: string, position: PinPosition): { inBytes: boolean; count: number } {
  checkOptions(name, position, ['bits', 'bytes'], CODE);
  const { bits, bytes } = position as { bits?: number; bytes?: number };
  if ((bits === undefined) === (bytes === undefined))
    throw new CcidError(CODE, `${name} takes either bits or bytes`);
  return { inBytes: bytes !== undefined, count: checkInteger(name, bytes ?? bits, 0, 15, CODE) };
}
