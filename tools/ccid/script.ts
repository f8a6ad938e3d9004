/** Scripts of APDUs, as pcsc-tools' scriptor takes them. */
import { CcidError, parseApdu } from '../../lib/index';

/** An APDU in plain hex, which takes far less memory than a Buffer, or `reset`. */
export type Step = string;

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

/** One step. The error names the place, and never quotes the APDU, which may hold a PIN. */
export function parseStep(text: string, place: string): Step {
  if (/^\s*reset\s*$/i.test(text)) return 'reset';
  try {
    return parseApdu(text).bytes.toString('hex');
  } catch (error) {
    throw new CcidError('INVALID_APDU', `${place}: ${(error as Error).message}. Nothing was sent.`);
  }
}

/** An APDU a line. `#` and `//` start comments, `\` continues a line, and `exit` ends the script. */
export function parseScript(text: string, name: string): Step[] {
  const steps: Step[] = [];
  let pending: { text: string; line: number } | undefined;
  let number = 0;
  // Files that were joined have byte-order marks in the middle, and old ones end in Ctrl-Z.
  for (const line of linesOf(text.replaceAll('\ufeff', '').replaceAll('\x1a', ''))) {
    number++;
    const content = line.replace(/(#|\/\/).*/s, '').trimEnd();
    if (content === '') continue;
    if (!pending && /^\s*exit$/i.test(content)) break;
    const first = pending?.line ?? number;
    const joined = (pending ? `${pending.text} ` : '') + content.replace(/\\$/, '');
    pending = content.endsWith('\\') ? { text: joined, line: first } : undefined;
    if (!pending)
      steps.push(
        parseStep(
          joined,
          `${name}, ${first === number ? `line ${first}` : `lines ${first} to ${number}`}`,
        ),
      );
  }
  if (pending)
    throw new CcidError(
      'INVALID_APDU',
      `${name}, line ${pending.line}: it ends in \\, but no line follows. Nothing was sent.`,
    );
  return steps;
}

/** A line ends in CR or in LF. Any number of CRs before an LF are part of that one ending. */
function* linesOf(text: string): Generator<string> {
  for (const [, line = '', returns = '', feed] of text.matchAll(/([^\r\n]*)(\r*)(\n?)/g)) {
    yield line;
    if (!feed) for (let i = 1; i < returns.length; i++) yield '';
  }
}
