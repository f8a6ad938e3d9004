/** The class byte: ISO/IEC 7816-4, section 5.4.1. */

/** No card may use class FFh, so readers take it for commands to themselves. */
export const READER_CLASS = 0xff;

const CALYPSO_CLASS = 0x94;

/**
 * The class for a GET RESPONSE or ENVELOPE that serves a command of class `cla`: the same logical
 * channel, without chaining or secure messaging. EMV and GlobalPlatform want that for their classes
 * 8x, Cx and Ex too. Other proprietary classes, such as GSM's A0, are kept as they are.
 */
export function companionClass(cla: number): number {
  const group = cla >> 4;
  if (group <= 0x1 || group === 0x8) return cla & 0x03;
  if ((group >= 0x4 && group <= 0x7) || group === 0xc || group === 0xe) return 0x40 | (cla & 0x0f);
  return cla;
}

/** Whether the class announces secure messaging, in ISO's coding or in GlobalPlatform's and ETSI's. */
export function hasSecureMessaging(cla: number): boolean {
  if (cla === CALYPSO_CLASS) return false;
  const group = cla >> 4;
  if (group <= 0x1 || (group >= 0x8 && group <= 0xa)) return (cla & 0x0c) !== 0;
  return group === 0x6 || group === 0x7 || group === 0xe;
}

/**
 * Whether the byte starts one of DESFire's own commands in which any byte may come next: additional
 * frame, create application, or change key settings. What follows those is no instruction.
 */
export function isDesfireCode(byte: number): boolean {
  return byte === 0xaf || byte === 0xca || byte === 0x54;
}
