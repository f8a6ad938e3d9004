/** The escapes of ACS PIN pads, some of which fetch what was typed. */

const FIRMWARE_VERSION = 0x04;
const READ_KEY = 0x06;
const HEADER_LENGTH = 5;

/** The replies to "read key" and "get key", by code, with the offset of their digits. */
const KEY_REPLIES: Partial<Record<number, number>> = { 0x86: 6, 0x8a: 5 };

/** Firmware version, display or read key: a code, a length, two zero bytes and the data. */
export function isPadCommand(escape: Buffer): boolean {
  const [code = 0] = escape;
  return (
    code >= FIRMWARE_VERSION &&
    code <= READ_KEY &&
    escape.length >= HEADER_LENGTH &&
    escape.readUInt16BE(1) === escape.length - HEADER_LENGTH &&
    escape.readUInt16BE(3) === 0
  );
}

export function readsKeys(padCommand: Buffer): boolean {
  return padCommand[0] === READ_KEY;
}

/** Where keypad digits begin in the reply to an escape. It goes by content, since they may come late. */
export function keyDigitsOffset(reply: Buffer): number | undefined {
  return KEY_REPLIES[reply[0] ?? 0];
}
