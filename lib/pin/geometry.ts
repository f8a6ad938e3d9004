/** What the bit fields of a PIN structure mean. The letters are those of docs/acr83.md. */
import { ConfirmPin, type PinStructure } from './structure';

export const ENCODINGS = ['binary', 'bcd', 'ascii'] as const;

/** CLA, INS, P1, P2 and Lc: positions count from the byte after. */
export const DATA_START = 5;

export interface Geometry {
  /** Absent for the undefined code 3. */
  encoding: (typeof ENCODINGS)[number] | undefined;
  /** W: bits to a digit. */
  digitBits: number;
  rightJustified: boolean;
  /** Whether the position of the digits is given in bytes. */
  byteUnits: boolean;
  /** P, in bits. */
  position: number;
  /** B, in bytes; 0 for a PIN of variable length. */
  blockSize: number;
  /** L, in bits; 0 if there is no length field. */
  lengthBits: number;
  /** Q, in bits. */
  lengthPosition: number;
  /** The bytes that one PIN occupies. B includes P in bit units, and comes after it in byte units. */
  span: number;
  minLength: number;
  maxLength: number;
  /** Where each PIN's span starts in the data. A verification has only the current PIN. */
  offsets: { current?: number; new?: number };
}

export function geometryOf(s: PinStructure): Geometry {
  const encoding = ENCODINGS[s.bmFormatString & 0x03];
  const byteUnits = (s.bmFormatString & 0x80) !== 0;
  const units = (s.bmFormatString >> 3) & 0x0f;
  const blockSize = s.bmPINBlockString & 0x0f;
  return {
    encoding,
    digitBits: encoding === 'bcd' ? 4 : 8,
    rightJustified: (s.bmFormatString & 0x04) !== 0,
    byteUnits,
    position: byteUnits ? 8 * units : units,
    blockSize,
    lengthBits: s.bmPINBlockString >> 4,
    lengthPosition: (s.bmPINLengthFormat & 0x0f) * (s.bmPINLengthFormat & 0x10 ? 8 : 1),
    span: byteUnits ? units + blockSize : blockSize,
    minLength: s.wPINMaxExtraDigit >> 8,
    maxLength: s.wPINMaxExtraDigit & 0xff,
    offsets:
      s.operation === 'verify'
        ? { current: 0 }
        : {
            current: s.bConfirmPIN & ConfirmPin.current ? s.bInsertionOffsetOld : undefined,
            new: s.bInsertionOffsetNew,
          },
  };
}

/** The most digits that fit a block. In bit units, P takes whole bytes from it. */
export function capacityOf({
  blockSize,
  byteUnits,
  position,
  digitBits,
}: Pick<Geometry, 'blockSize' | 'byteUnits' | 'position' | 'digitBits'>): number {
  return Math.max(0, (8 * (blockSize - (byteUnits ? 0 : Math.ceil(position / 8)))) / digitBits);
}

/** The longest that the finished command can be. */
export function longestCommand(s: PinStructure): number {
  const { blockSize, offsets, maxLength, digitBits } = geometryOf(s);
  if (blockSize > 0) return s.abPINApdu.length;
  const pins = offsets.current !== undefined && offsets.new !== undefined ? 2 : 1;
  return Math.max(s.abPINApdu.length, DATA_START + pins * Math.ceil((maxLength * digitBits) / 8));
}
