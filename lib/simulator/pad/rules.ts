/** Which PIN structures a pad accepts. */
import { spanOf, takesCurrentPin, templateOf } from './layout';
import { type Field, PinOperation, type PinStructure, PinType } from './structure';

const DEFAULT_MESSAGES = 0xff;
const ACR83_MAX_DIGITS = 16;

/** The values of bNumberMessage that the ACR83 allows, by bConfirmPIN. */
const ACR83_MESSAGE_COUNTS = [[0, 1], [2], [2], [3, DEFAULT_MESSAGES]];

/** The first field that makes no sense under plain CCID, if any. */
export function faultyField(s: PinStructure): Field | undefined {
  const { digitsAt, lengthAt } = spanOf(s);
  const mostMessages = s.bPINOperation === PinOperation.verify ? 1 : 3;
  const overlaps = s.lengthBits > 0 && lengthAt <= digitsAt && lengthAt + s.lengthBits > digitsAt;
  if (s.pinType > PinType.ascii) return 'bmFormatString';
  if (overlaps) return 'bmPINLengthFormat';
  if (s.max === 0 || s.min > s.max) return 'wPINMaxExtraDigit';
  if (s.lengthBits > 0 && s.max >= 2 ** s.lengthBits) return 'wPINMaxExtraDigit';
  if (s.bConfirmPIN > 3) return 'bConfirmPIN';
  if (s.bEntryValidationCondition === 0 || s.bEntryValidationCondition > 7) {
    return 'bEntryValidationCondition';
  }
  if (s.bNumberMessage > mostMessages && s.bNumberMessage !== DEFAULT_MESSAGES) {
    return 'bNumberMessage';
  }
  if (s.bMsgIndexes.some((index) => index > 2)) return 'bMsgIndex';
  if (s.abPINApdu.length < 4) return 'abPINApdu';
  return s.blockSize === 0 ? undefined : faultyBlock(s);
}

function faultyBlock(s: PinStructure): Field | undefined {
  const { digitsAt, digitWidth, lengthAt, end } = spanOf(s);
  const { bInsertionOffsetOld: old, bInsertionOffsetNew: next } = s;
  const lc = templateOf(s).length;
  if (s.abPINApdu[4] !== lc) return 'abPINApdu';
  if (s.blockSize > lc) return 'bmPINBlockString';
  const offsets = takesCurrentPin(s) ? [old, next] : [next];
  const apart = takesCurrentPin(s) ? Math.abs(next - old) : lc;
  const bytes = Math.min(apart, lc - Math.max(...offsets));
  if (bytes < s.blockSize) return 'bInsertionOffsetNew';
  if (s.lengthBits > 0 && lengthAt + s.lengthBits > 8 * bytes) return 'bmPINLengthFormat';
  return digitsAt + s.max * digitWidth > Math.min(end, 8 * bytes) ? 'wPINMaxExtraDigit' : undefined;
}

/** The further rules of the ACR83's reference manual, sections 11 and 12. */
export function suitsAcr83(s: PinStructure): boolean {
  const { digitsAt, digitWidth, lengthAt, end } = spanOf(s);
  const spanBytes = end / 8;
  const room = end - 8 * Math.ceil(digitsAt / 8);
  const verify = s.bPINOperation === PinOperation.verify;
  return (
    faultyField(s) === undefined &&
    s.min >= 1 &&
    s.max <= ACR83_MAX_DIGITS &&
    room >= s.max * digitWidth &&
    (s.lengthBits === 0 || digitsAt >= lengthAt + s.lengthBits) &&
    templateOf(s).length === s.bInsertionOffsetNew + spanBytes &&
    (!takesCurrentPin(s) || s.bInsertionOffsetNew >= s.bInsertionOffsetOld + spanBytes) &&
    (verify || ACR83_MESSAGE_COUNTS[s.bConfirmPIN]?.includes(s.bNumberMessage) === true) &&
    s.bMsgIndexes.every((index, position) => index === position)
  );
}
