/** How APDUs travel over T=0: ISO/IEC 7816-3, section 12.2. The reader runs the procedure bytes. */
import { EMPTY } from '../bytes';
import { encodeApdu, HEADER_LENGTH, isExtended, parseApdu } from './apdu';
import { companionClass, READER_CLASS } from './class-byte';

const ENVELOPE = 0xc2;
const MAX_TPDU_DATA = 255;

/**
 * The short APDUs that carry a command. An extended one shrinks to short form if its data fits
 * (cases 2E, 3E.1 and 4E.1), and otherwise goes whole into ENVELOPEs, of which the last is empty
 * (3E.2 and 4E.2). `maxLength` is the longest command that the reader takes.
 */
export function toShortApdus(command: Buffer, maxLength: number): [Buffer, ...Buffer[]] {
  if (!isExtended(command) || command[0] === READER_CLASS) return [command];
  const apdu = parseApdu(command);
  // What is beyond 256 bytes comes by GET RESPONSE.
  if (apdu.data.length <= MAX_TPDU_DATA)
    return [encodeApdu({ ...apdu, ne: Math.min(apdu.ne, 256) })];

  const size = Math.min(MAX_TPDU_DATA, maxLength - HEADER_LENGTH - 1);
  const envelope = (data: Buffer): Buffer =>
    encodeApdu({ cla: companionClass(apdu.cla), ins: ENVELOPE, p1: 0, p2: 0, data, ne: 0 });
  const piece = (at: number): Buffer => envelope(apdu.bytes.subarray(at, at + size));
  const later: Buffer[] = [];
  for (let at = size; at < apdu.bytes.length; at += size) later.push(piece(at));
  return [piece(0), ...later, envelope(EMPTY)];
}

/** The command TPDU for a short APDU: case 1 gains P3 = 00, and case 4 loses its Le. */
export function toTpdu(command: Buffer): Buffer {
  if (command.length === HEADER_LENGTH) return Buffer.concat([command, Buffer.of(0)]);
  const lc = command[HEADER_LENGTH] ?? 0;
  const isCase4 = lc > 0 && command.length === HEADER_LENGTH + lc + 2;
  return isCase4 && command[0] !== READER_CLASS ? command.subarray(0, -1) : command;
}
