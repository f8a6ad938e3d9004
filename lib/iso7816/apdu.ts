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

/** The command, or what is wrong with it. The fault never quotes the data field. */
export function decodeApdu(bytes: Buffer): Apdu | string {
  const body = bytes.length - HEADER_LENGTH;
  if (body < 0) return `CLA, INS, P1 and P2 take 4 bytes, but it has ${bytes.length}`;
  const first = bytes[4] ?? 0;
  if (body <= 1) return build(bytes, EMPTY, body === 0 ? 0 : first || 256, false);

  if (first !== 0) {
    const rest = body - 1 - first;
    if (rest !== 0 && rest !== 1) return lengthFault('Lc', first, body - 1);
    const ne = rest === 0 ? 0 : bytes[5 + first] || 256;
    return build(bytes, bytes.subarray(5, 5 + first), ne, false);
  }

  if (body === 2) return 'Lc is 00; leave it out when there is no data';
  const length = bytes.readUInt16BE(5);
  if (body === 3) return build(bytes, EMPTY, length || 65_536, true);
  if (length === 0) return 'the extended Lc is 0000; leave it out when there is no data';
  const rest = body - 3 - length;
  if (rest !== 0 && rest !== 2) return lengthFault('the extended Lc', length, body - 3);
  const ne = rest === 0 ? 0 : bytes.readUInt16BE(7 + length) || 65_536;
  return build(bytes, bytes.subarray(7, 7 + length), ne, true);
}

/** Where Lc was forgotten, the byte in its place is part of the PIN, so its value is not given. */
function lengthFault(field: string, nc: number, following: number): string {
  return `${field} announces ${nc > following ? 'more' : 'fewer'} data bytes than the ${following} that follow it`;
}

function build(bytes: Buffer, data: Buffer, ne: number, extended: boolean): Apdu {
  return {
    bytes,
    cla: bytes[0] ?? 0,
    ins: bytes[1] ?? 0,
    p1: bytes[2] ?? 0,
    p2: bytes[3] ?? 0,
    data,
    ne,
    extended,
  };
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
