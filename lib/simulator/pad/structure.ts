/** The PIN verification and modification structures: CCID 1.1, section 6.1.11. */
import { Parser } from 'binary-parser';
import { HEADER_LENGTH } from '../../ccid/messages';

export const PinOperation = { verify: 0, modify: 1 } as const;

/** The bits of bConfirmPIN. */
export const Confirm = { newTwice: 0x01, current: 0x02 } as const;

export const PinType = { binary: 0, bcd: 1, ascii: 2 } as const;

/** Either structure, with the three format bytes split into their fields. */
export interface PinStructure {
  bPINOperation: number;
  bTimeOut: number;
  /** bmFormatString. */
  positionInBytes: number;
  position: number;
  rightJustified: number;
  pinType: number;
  /** bmPINBlockString. */
  lengthBits: number;
  blockSize: number;
  /** bmPINLengthFormat. */
  lengthPositionInBytes: number;
  lengthPosition: number;
  /** These three are 0 in a verification. */
  bInsertionOffsetOld: number;
  bInsertionOffsetNew: number;
  bConfirmPIN: number;
  /** wPINMaxExtraDigit. */
  max: number;
  min: number;
  bEntryValidationCondition: number;
  bNumberMessage: number;
  wLangId: number;
  bMsgIndexes: Buffer;
  bTeoPrologue: Buffer;
  abPINApdu: Buffer;
}

/** Where the fields that a pad may object to lie in the whole Secure message. */
export function offsetsOf(s: PinStructure): Record<Field, number> {
  const modify = s.bPINOperation === PinOperation.modify;
  const bMsgIndex = modify ? 24 : 21;
  return {
    bmFormatString: 12,
    bmPINBlockString: 13,
    bmPINLengthFormat: 14,
    bInsertionOffsetNew: 16,
    wPINMaxExtraDigit: modify ? 17 : 15,
    bConfirmPIN: 19,
    bEntryValidationCondition: modify ? 20 : 17,
    bNumberMessage: modify ? 21 : 18,
    bMsgIndex,
    abPINApdu: bMsgIndex + s.bMsgIndexes.length + 3,
  };
}

export type Field =
  | 'bmFormatString'
  | 'bmPINBlockString'
  | 'bmPINLengthFormat'
  | 'bInsertionOffsetNew'
  | 'wPINMaxExtraDigit'
  | 'bConfirmPIN'
  | 'bEntryValidationCondition'
  | 'bNumberMessage'
  | 'bMsgIndex'
  | 'abPINApdu';

const head = (): Parser =>
  new Parser()
    .uint8('bPINOperation')
    .uint8('bTimeOut')
    .bit1('positionInBytes')
    .bit4('position')
    .bit1('rightJustified')
    .bit2('pinType')
    .bit4('lengthBits')
    .bit4('blockSize')
    .bit3('reserved')
    .bit1('lengthPositionInBytes')
    .bit4('lengthPosition');

const tail = (parser: Parser): Parser =>
  parser
    .uint8('bEntryValidationCondition')
    .uint8('bNumberMessage')
    .uint16le('wLangId')
    .buffer('rest', { readUntil: 'eof' });

/** By bPINOperation, each with the offset of its first message index. */
const LAYOUTS = [
  { fixed: 21, parser: tail(head().uint8('max').uint8('min')) },
  {
    fixed: 24,
    parser: tail(
      head()
        .uint8('bInsertionOffsetOld')
        .uint8('bInsertionOffsetNew')
        .uint8('max')
        .uint8('min')
        .uint8('bConfirmPIN'),
    ),
  },
];

function indexCount({ bPINOperation, bNumberMessage }: PinStructure): number {
  if (bPINOperation === PinOperation.verify || bNumberMessage === 0) return 1;
  return bNumberMessage < 3 ? 2 : 3;
}

/** Takes the abData of Secure apart; undefined if it is of another operation or ends too soon. */
export function parsePinStructure(abData: Buffer): PinStructure | undefined {
  const layout = LAYOUTS[abData[0] ?? -1];
  if (!layout || HEADER_LENGTH + abData.length < layout.fixed) return undefined;
  const { rest, ...fields } = layout.parser.parse(abData) as PinStructure & { rest: Buffer };
  const prologueAt = indexCount(fields);
  if (rest.length < prologueAt + 3) return undefined;
  return {
    ...(fields.bPINOperation === PinOperation.verify && {
      bInsertionOffsetOld: 0,
      bInsertionOffsetNew: 0,
      bConfirmPIN: 0,
    }),
    ...fields,
    bMsgIndexes: rest.subarray(0, prologueAt),
    bTeoPrologue: rest.subarray(prologueAt, prologueAt + 3),
    abPINApdu: rest.subarray(prologueAt + 3),
  };
}
