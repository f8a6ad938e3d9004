/** `--quirk`: a row for the quirk table, in JSON or as it is written in a program. */
import { InvalidArgumentError, Option } from 'commander';
import type { Quirk } from '../../lib/index';

const TOKEN =
  /"(?:[^"\\]|\\.)*"|'([^']*)'|(\w+)(?=\s*:)|\b(0x[\da-f_]+|\d[\d_.e]*)\b|\bundefined\b|,(?=\s*[\]}])/gi;

export function quirkOption(): Option {
  return new Option(
    '--quirk <row>',
    "a row for the quirk table, as 'ccid selftest' prints it; repeatable",
  ).argParser((text, rows: Quirk[] | undefined) => [...(rows ?? []), ...parseRows(text)]);
}

/** The driver judges the fields. */
function parseRows(text: string): Quirk[] {
  const json = text.replace(TOKEN, (token, quoted?: string, key?: string, number?: string) => {
    if (number) return String(Number(number.replaceAll('_', '')));
    // It takes a built-in trait away, as null does.
    if (token === 'undefined') return 'null';
    return token === ',' ? '' : token.startsWith('"') ? token : JSON.stringify(quoted ?? key);
  });
  try {
    return [JSON.parse(json) as Quirk | Quirk[]].flat();
  } catch {
    throw new InvalidArgumentError(`Give an object, such as '{ vendorId: 0x072f, poll: true }'.`);
  }
}
