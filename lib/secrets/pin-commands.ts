/**
 * The commands that carry a PIN, a PUK or something from which one can be worked out. The vendors'
 * were found in the card drivers of OpenSC. docs/secrets.md lists them for users.
 */
import { HEADER_LENGTH } from '../iso7816/apdu';
import { isPinInstruction } from '../iso7816/pin-instructions';
import { dataOffset } from './wrappers';

/** How such a command starts; `x` is any hex digit. */
const VENDOR_COMMANDS = [
  'xx da 00 d3', // OpenPGP: the resetting code
  'xx da 00 f9', // OpenPGP: the KDF object, with hashes of the initial PINs
  'xx da 01 0x', // MyEID and SetCOS: a PIN object
  'xx da 01 62', // Rutoken S: a PIN object
  'xx da 01 6e', // CardOS: a PIN object
  'b0 2a', // MUSCLE and CoolKey: set-up,
  'b0 40', // create PIN,
  'b0 42', // verify PIN,
  'b0 44', // change PIN
  'b0 46', // and unblock PIN
  'x0 2a 00 0x', // Cryptoflex and Cyberflex: verify the transport key,
  'x0 d6 00 00 17 ff ff ff', // and write the PIN file
  '80 50 00 00', // SmartCard-HSM: initialize
  '00 e0 08 00', // ASEPCOS: create a PIN file
  '8x f4', // STARCOS and Entersafe: install a PIN or a key
  '8x e3 00 00', // ePass2003: install a PIN's hash,
  '8x e5 04', // change it,
  '0x 82 01 8x', // and log in with a cryptogram made from it
  'ff 9a 04 02', // BSI TR-03119: establish a PACE channel
  'ff c2 01', // PC/SC Part 10: a feature as a pseudo-APDU
  'ff d2 00 01', // SLE 4442: change the code
].map((pattern) => pattern.replaceAll(' ', ''));

const LONGEST_PATTERN = 8;

/** `start` has at least the header. A pattern that goes on past its end may still match, and counts. */
export function isPinCommand(start: Buffer): boolean {
  // Proprietary classes use ISO's instructions too, so the class is ignored.
  if (isPinInstruction(start.readUInt8(1))) return true;
  const digits = start.toString('hex', 0, LONGEST_PATTERN);
  return VENDOR_COMMANDS.some((pattern) => startsAlike(pattern, digits));
}

function startsAlike(pattern: string, digits: string): boolean {
  for (let i = 0; i < pattern.length && i < digits.length; i++)
    if (pattern[i] !== 'x' && pattern[i] !== digits[i]) return false;
  return true;
}

/** ACS readers answer a memory card's PRESENT CODE with the code. */
export function isAnsweredWithPin([cla, ins]: Buffer): boolean {
  return cla === 0xff && ins === 0x20;
}

/** What may follow a command in its wrapper: the command's Le, a checksum, and the wrapper's Le. */
const MAX_TRAILER = 6;

/** For wrappers that are not known: the data of a PIN command that ends where `wrapper` does. */
export function embeddedPin(wrapper: Buffer): number {
  for (let at = 1; at + HEADER_LENGTH < wrapper.length; at++) {
    const command = wrapper.subarray(at);
    const data = dataOffset(command);
    if (data >= command.length) continue;
    const lc = command.readUInt8(HEADER_LENGTH) || command.readUInt16BE(HEADER_LENGTH + 1);
    const trailer = command.length - (data + lc);
    if (lc > 0 && trailer >= 0 && trailer <= MAX_TRAILER && isPinCommand(command)) return at + data;
  }
  return Infinity;
}
