/** The command that a pad would build, worked out on the host. */
import { checkOneOf, checkOptions } from '../arguments';
import { CcidError } from '../errors';
import { HEADER_LENGTH } from '../iso7816/apdu';
import { DATA_START, type Geometry, geometryOf } from './geometry';
import { ACR83_PAD } from './pad';
import { type ChangePinRequest, toStructure, type VerifyPinRequest } from './request';
import { checkStructure, refuse } from './rules';

/**
 * The APDU that a PIN pad would send to the card for these digits, so that a format can be checked
 * without risking a try. Use made-up digits: a string for a verification, an object for a change.
 * The ACR83's rules apply unless `pad` is `'other'`.
 */
export function previewPin(
  request: VerifyPinRequest | ChangePinRequest,
  digits: string | { current?: string | undefined; new: string },
  pad: 'acr83' | 'other' = 'acr83',
): Buffer {
  const pinPad = checkOneOf('pad', pad, ['acr83', 'other']) === 'acr83' ? ACR83_PAD : {};
  if (typeof digits !== 'string') checkOptions('digits', digits, ['current', 'new']);
  const typed: { current?: string; new?: string } =
    typeof digits === 'string' ? { current: digits } : digits;
  const structure = toStructure(typeof digits === 'string' ? 'verify' : 'modify', request, pinPad);
  checkStructure(structure, pinPad);

  const geometry = geometryOf(structure);
  const pins = (['current', 'new'] as const).flatMap((which) => {
    const offset = geometry.offsets[which];
    return offset === undefined
      ? []
      : { offset, digits: checkDigits(which, typed[which], geometry) };
  });
  if (geometry.blockSize === 0)
    return append(structure.abPINApdu, pins.map((pin) => pin.digits).join(''), geometry);

  const apdu = Buffer.from(structure.abPINApdu);
  for (const pin of pins)
    insert(apdu.subarray(DATA_START + pin.offset).subarray(0, geometry.span), pin.digits, geometry);
  return apdu;
}

function checkDigits(which: string, digits: unknown, { minLength, maxLength }: Geometry): string {
  if (typeof digits === 'string' && new RegExp(`^\\d{${minLength},${maxLength}}$`).test(digits))
    return digits;
  throw new CcidError(
    'INVALID_ARGUMENT',
    `The ${which} PIN must be a string of ${minLength} to ${maxLength} digits.`,
  );
}

/** Every bit that is not written stays as the template has it, the spare BCD nibble too. */
function insert(span: Buffer, digits: string, g: Geometry): void {
  const width = digits.length * g.digitBits;
  if (Math.max(g.position + width, g.lengthPosition + g.lengthBits) > 8 * span.length) {
    refuse('abPINApdu', "the template ends before the PIN's block does");
  }
  writeBits(span, g.lengthPosition, g.lengthBits, digits.length);
  const start = g.rightJustified ? 8 * span.length - width : g.position;
  for (let i = 0; i < digits.length; i++) {
    writeBits(
      span,
      start + i * g.digitBits,
      g.digitBits,
      digits.charCodeAt(i) & (g.encoding === 'ascii' ? 0xff : 0x0f),
    );
  }
}

/** With no block, the digits are the whole data field and the pad sets Lc. */
function append(template: Buffer, digits: string, g: Geometry): Buffer {
  if (g.encoding === 'bcd' || g.position > 0 || g.lengthBits > 0 || template.length > DATA_START) {
    refuse(
      'bmPINBlockString',
      'with a block size of 0, pads agree only on whole-byte digits straight after the header',
    );
  }
  const data = Buffer.alloc(digits.length);
  insert(data, digits, g);
  return Buffer.concat([template.subarray(0, HEADER_LENGTH), Buffer.of(data.length), data]);
}

function writeBits(bytes: Buffer, start: number, width: number, value: number): void {
  for (let i = 0; i < width; i++) {
    const at = (start + i) >> 3;
    const mask = 0x80 >> ((start + i) & 7);
    bytes[at] =
      (value >> (width - 1 - i)) & 1 ? bytes.readUInt8(at) | mask : bytes.readUInt8(at) & ~mask;
  }
}
