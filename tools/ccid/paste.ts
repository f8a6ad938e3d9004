/**
 * Bytes as people paste them from programs and consoles, turned into the hex that the driver reads.
 * What could be read in two ways is refused. No message quotes the text, which may hold a PIN.
 */

/** The driver's own limit, past which it refuses the text at once. */
const MAX_LENGTH = 1024 * 1024;

const QUOTE = `['"\`\u2018\u2019\u201c\u201d]`;
const QUOTED = `${QUOTE}([^${QUOTE.slice(1)}*)${QUOTE}`;
const ASSIGNMENT = String.raw`(?:[a-z_][\w .:*[\]]*= *)?`;
const END = '[ ,;]*$';

/** Wrappers whose content is hex or `\x` escapes. */
const STRINGS = [
  `^${ASSIGNMENT}b?${QUOTED}${END}`,
  String.raw`^${ASSIGNMENT}Buffer\.from\( *${QUOTED}, *${QUOTE}hex${QUOTE} *\)${END}`,
  String.raw`^${ASSIGNMENT}bytes\.fromhex\( *${QUOTED} *\)${END}`,
  `^<Buffer ([^<>]*)>${END}`,
].map((source) => new RegExp(source, 'i'));

const ARGUMENTS = new RegExp(
  String.raw`^(${ASSIGNMENT}(?:Buffer\.of|Uint8Array\.of|byteArrayOf))\((.*)\)${END}`,
);

/** Each of these is hex too, with its separators. A time or pcscd's count has to be followed by a command or answer. */
const TIME_STAMPS = [
  /\b(19|20)\d\d[-/][01]\d[-/][0-3]\d|\b\d\d-\d\d-(19|20)\d\d\b/,
  /^(\d\d-\d\d +)?\[?([01]\d|2[0-3]):[0-5]\d:[0-5]\d([.\]Z]|,\d{3} |[ ,-]+\S\S ?\S\S)/,
  /^0000\d{4} +(\S\S ?){4}/,
];

/** The start of a declaration or a constructor, such as `byte[] a = new byte[]` or `Uint8Array(5)`. */
const DECLARATION = /^(?![0-9a-f]{2}\b)[a-z_[][\w .:*=()[\]]*([=()\]]|byte|Uint8Array)$/i;

/** Without colours, and the characters of no width that web pages and PDFs add. Overrides of direction stay, to be refused. */
export function visible(text: string): string {
  // eslint-disable-next-line no-control-regex -- a log's colours start with the escape code
  return text.replace(/\x1b\[[\d;]*m|(?![\u202d\u202e])\p{Cf}/gu, '');
}

/** Throws an Error with the cause. What it does not know, it leaves for the driver to refuse. */
export function toHex(pasted: string): string {
  if (pasted.length > MAX_LENGTH || /^[0-9a-f]*$/i.test(pasted)) return pasted;
  const text = visible(pasted).replace(/\s/g, ' ');
  if (/\.\.\.|\u2026/.test(text)) throw new Error('it has been cut short with dots');
  const code = withoutComments(text).replace(/ +/g, ' ').trim().replace(ARGUMENTS, '$1([$2])');
  const array = arrayIn(code);
  if (array) return fromArray(...array);
  const inner = STRINGS.map((form) => form.exec(code)?.[1]).find((it) => it !== undefined) ?? text;
  if (inner.includes('\\x')) return fromEscapes(inner.trim());
  if (TIME_STAMPS.some((form) => form.test(inner.trim())))
    throw new Error(
      'it seems to have a time stamp; leave that out, or put spaces between all bytes',
    );
  return inner.replace(/(?<=[0-9a-f]{2})[-\u2010-\u2015\u2212](?=[0-9a-f]{2})/gi, ' ');
}

function withoutComments(text: string): string {
  const [start = '', ...rest] = text.split('/*');
  return (
    start +
    rest
      .map((part) => (part.includes('*/') ? part.slice(part.indexOf('*/') + 2) : `/*${part}`))
      .join(' ')
  );
}

/** What comes before the last brackets, if that can only be a declaration or a constructor, and what is in them. */
function arrayIn(code: string): [declaration: string, elements: string] | undefined {
  const start = Math.max(code.lastIndexOf('['), code.lastIndexOf('{'));
  const elements = /^.([^\]}]*)[\]}][ ),;]*$/.exec(code.slice(start))?.[1];
  const declaration = code.slice(0, start).trim();
  // Brackets in a declaration hold a size at most: anything else is another array.
  const isDeclaration = DECLARATION.test(declaration) && !/\[(?!\d*\])|^\[\d/.test(declaration);
  return start >= 0 && elements !== undefined && (declaration === '' || isDeclaration)
    ? [declaration, elements]
    : undefined;
}

function fromArray(declaration: string, elements: string): string {
  const bare = elements
    .replace(/\( ?(byte|(unsigned )?char|uint8_t) ?\)|\.toByte\(\)/gi, '')
    .trim();
  const items = bare.includes(',')
    ? bare
        .replace(/,$/, '')
        .split(',')
        .map((item) => item.trim())
    : bare.split(' ');
  const size = /[[(](\d+)[\])]/.exec(declaration)?.[1];
  if (size !== undefined && Number(size) !== items.length)
    throw new Error(`the array is declared with ${size} elements, but has ${items.length}`);
  const has = (form: RegExp): boolean => items.some((item) => form.test(item));
  const arePairs = items.every((item) => /^[0-9a-f]{2}$/i.test(item));
  if (arePairs && (has(/[a-f]/i) || !has(/^[1-9]/))) return items.join('');
  // Whoever writes 00 beside 20 probably means hex, though a compiler would not.
  if (!arePairs && !(has(/^0\d$/) && has(/^[1-9]\d$/))) return items.map(fromLiteral).join('');
  throw new Error(
    'its numbers could be hex or decimal; write hex with 0x, or without the brackets',
  );
}

/** An integer of C, Java or JavaScript. Java's bytes have a sign. */
function fromLiteral(item: string, index: number): string {
  const isLiteral = /^-?(0x[0-9a-f]{1,2}|0[0-7]?|[1-9]\d{0,2})$/i.test(item);
  const value = item.startsWith('-') ? -Number(item.slice(1)) : Number(item);
  if (isLiteral && value >= -128 && value <= 255) return Buffer.of(value).toString('hex');
  throw new Error(`element ${index + 1} of the array is not a byte in decimal, or in hex with 0x`);
}

function fromEscapes(text: string): string {
  if (text.replace(/\\x[0-9a-f]{2}/gi, '') === '') return text.replaceAll('\\x', '');
  throw new Error(
    'it mixes \\x escapes with other characters; write every byte as \\x and two digits',
  );
}
