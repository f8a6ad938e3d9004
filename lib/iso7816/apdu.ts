/** Command APDUs and their four cases: ISO/IEC 7816-3, section 12.1. */
import { type Bytes, EMPTY, toBuffer } from '../bytes';
import { CcidError } from '../errors';

/** A command APDU taken apart. */
export interface Apdu {
  /** The whole command. */
  bytes: Buffer;
  /** The class byte. */
  cla: number;
  /** The instruction byte. */
  ins: number;
  /** The first parameter. */
  p1: number;
  /** The second parameter. */
  p2: number;
  /** The data field; empty in cases 1 and 2. */
  data: Buffer;
  /** The most response bytes wanted, 1 to 65,536; 0 when there is no Le field. */
  ne: number;
  /** Whether the lengths are in extended form. */
  extended: boolean;
}

export const HEADER_LENGTH = 4;
export const SW_LENGTH = 2;

export const GET_RESPONSE = 0xc0;

/** Case 4E with 65,535 data bytes. */
export const MAX_COMMAND_LENGTH = 65_544;

/** 65,536 data bytes and the status word. */
export const MAX_RESPONSE_LENGTH = 65_538;

/** Takes a command apart. Throws `INVALID_APDU`, with the cause, if its lengths do not add up. */
export function parseApdu(command: Bytes): Apdu {
  const apdu = decodeApdu(toBuffer(command, 'An APDU', 'INVALID_APDU'));
  if (typeof apdu === 'string') throw malformedApdu(apdu);
  return apdu;
}

export function malformedApdu(fault: string): CcidError {
  return new CcidError('INVALID_APDU', `Malformed APDU: ${fault}`);
}

/** What is wrong with a command's lengths, if anything. It never quotes the data field. */
export function faultOf(bytes: Buffer): string | undefined {
  const body = bytes.length - HEADER_LENGTH;
  if (body < 0) return `CLA, INS, P1 and P2 take 4 bytes, but it has ${bytes.length}`;
  if (body <= 1) return undefined;
  const lc = bytes[4] ?? 0;
  if (lc !== 0)
    return body === lc + 1 || body === lc + 2 ? undefined : lengthFault('Lc', lc, body - 1);
  if (body === 2) return 'Lc is 00; leave it out when there is no data';
  if (body === 3) return undefined;
  const nc = bytes.readUInt16BE(5);
  if (nc === 0) return 'the extended Lc is 0000; leave it out when there is no data';
  return body === nc + 3 || body === nc + 5
    ? undefined
    : lengthFault('the extended Lc', nc, body - 3);
}

export function isWellFormed(bytes: Buffer): boolean {
  return faultOf(bytes) === undefined;
}

/** Whether the bytes are a well-formed command in extended form. */
export function isExtended(bytes: Buffer): boolean {
  return bytes[4] === 0 && bytes.length > HEADER_LENGTH + 1 && isWellFormed(bytes);
}

/** The command, or what is wrong with it. */
export function decodeApdu(bytes: Buffer): Apdu | string {
  const fault = faultOf(bytes);
  if (fault !== undefined) return fault;
  const extended = isExtended(bytes);
  const size = extended ? 2 : 1;
  const start = HEADER_LENGTH + (extended ? 3 : 1);
  const data =
    bytes.length > start
      ? bytes.subarray(start, start + bytes.readUIntBE(start - size, size))
      : EMPTY;
  const hasLe = bytes.length === start || bytes.length > start + data.length;
  const ne = hasLe ? bytes.readUIntBE(bytes.length - size, size) || 256 ** size : 0;
  const [cla = 0, ins = 0, p1 = 0, p2 = 0] = bytes;
  return { bytes, cla, ins, p1, p2, data, ne, extended };
}

/** Where Lc was forgotten, the byte in its place is part of the PIN, so its value is not given. */
function lengthFault(field: string, nc: number, following: number): string {
  return `${field} announces ${nc > following ? 'more' : 'fewer'} data bytes than the ${following} that follow it`;
}

/** Builds a command, in extended form only where a length needs it. */
export function encodeApdu({
  cla,
  ins,
  p1,
  p2,
  data,
  ne,
}: Omit<Apdu, 'bytes' | 'extended'>): Buffer {
  const extended = data.length > 255 || ne > 256;
  const field = (length: number): number[] =>
    length === 0 ? [] : extended ? [(length >> 8) & 0xff, length & 0xff] : [length & 0xff];
  return Buffer.concat([
    Buffer.from([cla, ins, p1, p2, ...(extended ? [0] : []), ...field(data.length)]),
    data,
    Buffer.from(field(ne)),
  ]);
}
