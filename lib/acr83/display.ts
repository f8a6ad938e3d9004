/** The display: 2 lines of 16 ASCII characters. */
import { hex, MAX_ARGUMENT_LENGTH } from '../bytes';
import type { Call } from '../ccid/call';
import { CcidError } from '../errors';
import type { Slot } from '../slot/slot';
import { dataOf, VendorCommand, vendorExchange } from './vendor-command';

const COLUMNS = 16;
const ROWS = 2;
const NOT_ASCII = /[^ -~]/gu;

export const LCD_CELLS = ROWS * COLUMNS;

export async function showOnDisplay(slot: Slot, cells: string, call: Call): Promise<void> {
  dataOf(await vendorExchange(slot, VendorCommand.display, Buffer.from(cells, 'latin1'), call));
}

function refuse(problem: string): never {
  throw new CcidError(
    'INVALID_ARGUMENT',
    `${problem}. Change the text, or ask for it to be fitted.`,
  );
}

/** The 32 cells of the display. A single line runs on from the top row into the bottom one. */
export function toCells(text: string | readonly string[], fit: boolean): string {
  if (typeof text === 'string') checkSize(text);
  const given: unknown =
    typeof text === 'string' ? text.replace(/\r?\n$/, '').split(/\r?\n/) : text;
  if (!Array.isArray(given) || !given.every((line) => typeof line === 'string')) {
    throw new CcidError('INVALID_ARGUMENT', 'A message must be a string or an array of strings');
  }
  if (given.length > ROWS && !fit)
    refuse(`The display has ${ROWS} lines, but the message has ${given.length}`);
  given.slice(0, ROWS).forEach(checkSize);
  const runsOn = typeof text === 'string' && given.length === 1;
  const width = runsOn ? LCD_CELLS : COLUMNS;
  const lines = given
    .slice(0, ROWS)
    .map((line, i) =>
      fit ? fitted(line, width) : checked(line, width, runsOn ? 'The message' : `Line ${i + 1}`),
    );
  return lines
    .map((line) => line.padEnd(width))
    .join('')
    .padEnd(LCD_CELLS);
}

function checkSize({ length }: string): void {
  if (length > MAX_ARGUMENT_LENGTH)
    throw new CcidError(
      'INVALID_ARGUMENT',
      `The message has ${length} characters, and the limit for fitting is ${MAX_ARGUMENT_LENGTH}`,
    );
}

function checked(line: string, width: number, name: string): string {
  const at = line.search(NOT_ASCII);
  if (at >= 0)
    refuse(
      `${name} has U+${hex(line.codePointAt(at) ?? 0, 4)} at position ${at + 1}, and the display shows only printable ASCII`,
    );
  if (line.length > width)
    refuse(`${name} has ${line.length} characters, and there is room for ${width}`);
  return line;
}

/** Accents are dropped, and what is still not ASCII becomes a question mark. */
function fitted(line: string, width: number): string {
  return line
    .normalize('NFKD')
    .replace(/[\u0300-\u036f]/g, '')
    .replace(/\s/g, ' ')
    .replace(NOT_ASCII, '?')
    .slice(0, width);
}
