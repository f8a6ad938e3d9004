/** Where a pad puts the digits in the APDU's data field. Bits count from the first byte's top. */
import { Confirm, type PinStructure, PinType } from './structure';

const HEADER_LENGTH = 4;

/** One PIN's share of the data field, in bits from its insertion offset. */
export interface Span {
  digitsAt: number;
  digitWidth: number;
  lengthAt: number;
  /** The block size includes the PIN's position if that is in bits, and follows it if in bytes. */
  end: number;
}

export function spanOf(s: PinStructure): Span {
  const digitsAt = s.position * (s.positionInBytes ? 8 : 1);
  return {
    digitsAt,
    digitWidth: s.pinType === PinType.bcd ? 4 : 8,
    lengthAt: s.lengthPosition * (s.lengthPositionInBytes ? 8 : 1),
    end: 8 * s.blockSize + (s.positionInBytes ? digitsAt : 0),
  };
}

export function templateOf(s: PinStructure): Buffer {
  return s.abPINApdu.subarray(HEADER_LENGTH + 1);
}

export function takesCurrentPin(s: PinStructure): boolean {
  return (s.bConfirmPIN & Confirm.current) !== 0;
}

/** Bytes that are not there yet start as FFh. */
function writeBits(data: number[], at: number, width: number, value: number): void {
  for (let i = 0; i < width; i++) {
    const index = (at + i) >> 3;
    const mask = 0x80 >> ((at + i) & 7);
    while (data.length <= index) data.push(0xff);
    const byte = data[index] ?? 0;
    data[index] = (value >> (width - 1 - i)) & 1 ? byte | mask : byte & ~mask;
  }
}

/** Writes one PIN, `limit` being the first byte that is not its own; returns the byte after it. */
function place(
  data: number[],
  s: PinStructure,
  offset: number,
  limit: number,
  pin: string,
): number {
  const { digitsAt, digitWidth, lengthAt, end } = spanOf(s);
  const base = 8 * offset;
  const width = pin.length * digitWidth;
  const fromRight = s.rightJustified && s.blockSize > 0;
  const start = fromRight ? Math.min(base + end, 8 * limit) - width : base + digitsAt;
  writeBits(data, base + lengthAt, s.lengthBits, pin.length);
  for (let i = 0; i < pin.length; i++) {
    const digit = s.pinType === PinType.ascii ? pin.charCodeAt(i) : Number(pin[i]);
    writeBits(data, start + i * digitWidth, digitWidth, digit);
  }
  return Math.ceil((start + width) / 8);
}

/**
 * The command for the card. Every bit that no digit or length takes stays as the template has it.
 * With a block size of 0 the data field grows to fit, and a new PIN follows the current one.
 */
export function buildApdu(s: PinStructure, pin: string, current?: string): Buffer {
  const data = [...templateOf(s)];
  const { bInsertionOffsetOld: old, bInsertionOffsetNew: next } = s;
  const limit = next > old ? next : data.length;
  const used = current === undefined ? 0 : place(data, s, old, limit, current);
  place(data, s, s.blockSize === 0 ? Math.max(next, used) : next, data.length, pin);
  return Buffer.from([...s.abPINApdu.subarray(0, HEADER_LENGTH), data.length, ...data]);
}
