/** A script's text, from a file or a pipe. */
import { CcidError } from '../../lib/index';

const MAX_SCRIPT_MIB = 8;

export async function readScript(source: AsyncIterable<Buffer>, name: string): Promise<string> {
  const chunks = [];
  let length = 0;
  try {
    for await (const chunk of source) {
      chunks.push(chunk);
      if ((length += chunk.length) > MAX_SCRIPT_MIB * 2 ** 20)
        throw new Error(`it is longer than the limit of ${MAX_SCRIPT_MIB} MiB. Nothing was sent.`);
    }
  } catch (cause) {
    const message = `Cannot read the script ${name}: ${(cause as Error).message}`;
    throw new CcidError('FILE_ERROR', message, { cause });
  }
  return decodeText(Buffer.concat(chunks));
}

/** Text as editors save it: UTF-8 or UTF-16, with a byte-order mark or without. */
export function decodeText(bytes: Buffer): string {
  const head = bytes.subarray(0, 256);
  const mark = head.toString('hex', 0, 2);
  // A script is mostly ASCII, so in UTF-16 every other byte is zero.
  const zeros = (parity: number): boolean =>
    head.filter((byte, i) => byte === 0 && i % 2 === parity).length > head.length / 4;
  const encoding =
    mark === 'fffe'
      ? 'utf-16le'
      : mark === 'feff' || zeros(0)
        ? 'utf-16be'
        : zeros(1)
          ? 'utf-16le'
          : 'utf-8';
  return new TextDecoder(encoding).decode(bytes);
}
