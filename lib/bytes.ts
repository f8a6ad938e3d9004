import { CcidError, type ErrorCode } from './errors';

/** Bytes, or hex as people paste it: `00A4 0400`, `00:a4`, `0x00, 0xA4`, `00h A4h`. */
export type Bytes = Uint8Array | string;

export const EMPTY: Buffer = Buffer.alloc(0);

/** In bytes or characters. The longest APDU takes less than half of it, however its hex is spelt. */
export const MAX_ARGUMENT_LENGTH = 1024 * 1024;

const PLAIN_HEX = /^[0-9a-f]*$/i;
const GROUP = /[^\s:,]+/g;
const MARKED_GROUP = /^(?:0x(.+)|(.+)h)$/i;

/**
 * Reads hex in either case, with spaces, colons or commas between groups, `0x` before or `h` after.
 * An error names the place but never quotes digits, which may be a PIN.
 */
export function parseHex(text: string, code: ErrorCode = 'INVALID_ARGUMENT'): Buffer {
  if (text.length % 2 === 0 && PLAIN_HEX.test(text)) return Buffer.from(text, 'hex');
  let all = '';
  for (const { 0: group, index } of text.matchAll(GROUP)) {
    const marked = MARKED_GROUP.exec(group);
    const digits = marked?.[1] ?? marked?.[2] ?? group;
    const stray = /[^0-9a-f]/iu.exec(digits);
    if (stray) {
      const column = index + (marked?.[1] ? 2 : 0) + stray.index + 1;
      throw new CcidError(code, `'${printable(stray[0])}' at column ${column} is not a hex digit`);
    }
    // 0x4 is plainly one byte; a bare 4 is as likely a slip of the hand.
    if (marked && digits.length === 1) all += '0';
    else if (digits.length % 2 === 1) {
      throw new CcidError(
        code,
        `the group at column ${index + 1} has an odd number of hex digits; a byte takes two`,
      );
    }
    all += digits;
  }
  return Buffer.from(all, 'hex');
}

/** A private copy of the caller's bytes, so that neither side sees the other's later changes. */
export function toBuffer(bytes: Bytes, what: string, code: ErrorCode = 'INVALID_ARGUMENT'): Buffer {
  const isText = typeof bytes === 'string';
  if (!isText && !((bytes as unknown) instanceof Uint8Array))
    throw new CcidError(code, `${what} must be a Buffer, a Uint8Array or a hex string`);
  if (bytes.length > MAX_ARGUMENT_LENGTH)
    throw new CcidError(
      code,
      `${what} has ${bytes.length} ${isText ? 'characters' : 'bytes'}, and the limit is ${MAX_ARGUMENT_LENGTH}`,
    );
  return isText ? parseHex(bytes, code) : Buffer.from(bytes);
}

/** A number as upper-case hex digits, the way the specifications print it. */
export function hex(value: number, digits = 2): string {
  return value.toString(16).toUpperCase().padStart(digits, '0');
}

/** The exclusive-or of all bytes: TCK, PCK and LRC alike. */
export function xor(bytes: Uint8Array): number {
  let sum = 0;
  for (let i = 0; i < bytes.length; i++) sum ^= bytes[i] ?? 0;
  return sum;
}

/** Text from a device or a user, with control and direction codes spelled out as `\u{1B}`. */
export function printable(text: string): string {
  // Built only when needed: merely parsing such a pattern loads Unicode's tables.
  if (/^[ -~]*$/.test(text)) return text;
  const hidden = new RegExp(String.raw`[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]`, 'gu');
  return text.replace(hidden, (code) => `\\u{${hex(code.codePointAt(0) ?? 0)}}`);
}
