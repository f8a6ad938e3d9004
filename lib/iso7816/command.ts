/** A command as callers give it, and its command chain: ISO/IEC 7816-4, section 5.3.3. */
import { checkInteger, checkOptions } from '../arguments';
import { type Bytes, EMPTY, hex, MAX_ARGUMENT_LENGTH, toBuffer } from '../bytes';
import { CcidError } from '../errors';
import { type Apdu, encodeApdu } from './apdu';
import { READER_CLASS } from './class-byte';

/** A command by its fields. It goes in short form if the lengths allow, and else in extended form. */
export interface CommandFields {
  /** The class byte. */
  cla: number;
  /** The instruction byte. */
  ins: number;
  /** The first parameter. */
  p1: number;
  /** The second parameter. */
  p2: number;
  /** The data field, of up to 65,535 bytes. Default: none. */
  data?: Bytes | readonly number[] | undefined;
  /** The most response bytes wanted, up to 65,536. 256 gives an Le of 00. Default: 0, which is no Le. */
  ne?: number | undefined;
}

export type Command = Bytes | readonly number[] | CommandFields;

export const CHAINING_BIT = 0x10;
export const MAX_SHORT_DATA = 255;

const CODE = 'INVALID_APDU';
const MAX_SHORT_NE = 256;
const PROPRIETARY = 0x80;

const KEYS = ['cla', 'ins', 'p1', 'p2', 'data', 'ne'];

export function toCommandBytes(command: Command): Buffer {
  const given: unknown = command;
  if (typeof given !== 'object' || !given || 'byteLength' in given || Array.isArray(given))
    return bytesOf(command as Bytes, 'An APDU');
  // What `parseApdu` gives may be sent, changed or not.
  checkOptions('An APDU', { ...given, bytes: undefined, extended: undefined }, KEYS, CODE);
  const fields = command as CommandFields;
  const byte = (name: 'cla' | 'ins' | 'p1' | 'p2'): number =>
    checkInteger(name, fields[name], 0, 0xff, CODE);
  const data = bytesOf(fields.data ?? EMPTY, 'data');
  checkInteger('The length of data', data.length, 0, 0xffff, CODE);
  const ne = checkInteger('ne', fields.ne ?? 0, 0, 0x1_0000, CODE);
  return encodeApdu({
    cla: byte('cla'),
    ins: byte('ins'),
    p1: byte('p1'),
    p2: byte('p2'),
    data,
    ne,
  });
}

function bytesOf(given: Bytes | readonly number[], what: string): Buffer {
  if (!Array.isArray(given)) return toBuffer(given as Bytes, what, CODE);
  checkInteger(`${what}'s length`, given.length, 0, MAX_ARGUMENT_LENGTH, CODE);
  // Buffer.from would turn 256 into 0. The value is not quoted, as it may be part of a PIN.
  const bad = given.findIndex(
    (byte: unknown) => typeof byte !== 'number' || byte !== (byte & 0xff),
  );
  if (bad < 0) return Buffer.from(given);
  throw new CcidError(
    CODE,
    `${what} has something other than a number from 0 to 255 at index ${bad}`,
  );
}

/** Short commands with at most `size` bytes of data each. A command without data stays as it is. */
export function toChain(apdu: Apdu, size: number): Buffer[] {
  const { cla, data, ne } = apdu;
  if (data.length === 0) return [apdu.bytes];
  // The card would take each part for a whole command, or the reader for one of its own.
  const lacksBit =
    (cla >= PROPRIETARY && cla & CHAINING_BIT) || (cla | CHAINING_BIT) === READER_CLASS;
  if (data.length > size && lacksBit)
    throw new CcidError(CODE, `Class ${hex(cla)} has no bit for command chaining.`);
  const chain: Buffer[] = [];
  let rest = data;
  for (; rest.length > size; rest = rest.subarray(size))
    chain.push(
      encodeApdu({ ...apdu, cla: cla | CHAINING_BIT, data: rest.subarray(0, size), ne: 0 }),
    );
  // A longer response is fetched by GET RESPONSE.
  return [...chain, encodeApdu({ ...apdu, data: rest, ne: Math.min(ne, MAX_SHORT_NE) })];
}
