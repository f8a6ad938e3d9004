/** The ways in which the default application accepts a PIN. */

const BLOCK_LENGTH = 8;

/** Each matches the hex of a block and captures the digits. No block fits two of them. */
const ASCII = /^((?:3\d)+)(?:ff)*$/;
const BINARY = /^((?:0\d)+)(?:ff)*$/;
const FORMAT_2 = /^2([1-9a-e])(\d+)f*$/;

/** The digits in ASCII or binary, padded with FF or not, or in ISO 9564 format 2. */
export function readPin(block: Buffer): string | undefined {
  const text = block.toString('hex');
  const bytewise = (ASCII.exec(text) ?? BINARY.exec(text))?.[1];
  if (bytewise) return bytewise.replace(/.(.)/g, '$1');
  const [, length = '', digits] = FORMAT_2.exec(text) ?? [];
  const valid = block.length === BLOCK_LENGTH && digits?.length === parseInt(length, 16);
  return valid ? digits : undefined;
}

/**
 * Splits a known secret from the new PIN that follows it. Padded formats use two equal blocks;
 * plain ASCII has no boundary, so the card cuts after as many digits as the secret has.
 */
export function readPinPair(data: Buffer, secret: string): (string | undefined)[] {
  const cutAt = (at: number): (string | undefined)[] =>
    [data.subarray(0, at), data.subarray(at)].map(readPin);
  const unpadded = /^\d*$/.test(data.toString('latin1'));
  const halves = cutAt(data.length >> 1);
  if (!unpadded && halves.every(Boolean)) return halves;
  return cutAt(secret.length);
}
