/** What the arguments of `ccid send` mean: APDUs, or where to read them from. */
import { createReadStream, existsSync } from 'node:fs';
import { CcidError } from '../../lib/index';
import { hasLogLine } from './log-line';
import { UsageError } from './output';
import { visible } from './paste';
import { hasExtension, looksLikeHex } from './redact';
import { isStep, parseScript, parseStep, type Step } from './script';
import { readScript } from './script-file';

const ONE_BYTE = /^(0x)?[0-9a-f]{1,2}h?[,:]?$/i;
const HEX = /^[0-9a-fxh\s:,]*$/i;
const STARTS_AS_HEX = /^\s*(0x|[0-9a-f]{2}[\s:,h]|[0-9a-f]{4})/i;

/** Brackets, quotes and escapes, or a log's mark. */
const PASTED = /[[{<>'"`\\\u2018\u201c]|: /;

export function readsInput(given: string[], file: string | undefined): boolean {
  return given.length <= 1 && (given[0] ?? file ?? '-') === '-';
}

export async function stepsFrom(given: string[], file: string | undefined): Promise<Step[]> {
  if (readsInput(given, file))
    return parseScript(await readScript(process.stdin, 'standard input'), 'standard input');
  const [first = file ?? ''] = given;
  if (file !== undefined || (given.length === 1 && isFileName(first)))
    return parseScript(await readScript(createReadStream(first), first), first);
  // An APDU pasted without quotes arrives in pieces.
  if (given.every((argument) => ONE_BYTE.test(visible(argument))))
    return [parseStep(given.join(' '), 'the APDU')];
  if (first.endsWith(':') && hasLogLine([first])) return parseArgument(given.join(' '), 'the APDU');
  const steps = given.flatMap((argument, i) => parseArgument(argument, `argument ${i + 1}`));
  if (given.length > 1 && isStep(given.join(' '))) {
    throw new UsageError(
      'these arguments are also one APDU when joined. Quote it, or put separate APDUs in a script. Nothing was sent.',
    );
  }
  return steps;
}

/** One APDU, even over several lines, unless it is a piece of a log. */
function parseArgument(argument: string, place: string): Step[] {
  if (!hasLogLine(argument.split('\n'))) return [parseStep(argument, place)];
  const steps = parseScript(argument, place);
  if (steps.length > 0) return steps;
  throw new CcidError(
    'INVALID_APDU',
    `${place}: it is a card's answer, not a command. Nothing was sent.`,
  );
}

/** What is not plainly a file's name is never quoted: it may be a mistyped APDU, with a PIN in it. */
function isFileName(argument: string): boolean {
  if (HEX.test(argument) || argument === 'reset') return false;
  if (existsSync(argument)) return true;
  if (STARTS_AS_HEX.test(argument) || looksLikeHex(argument) || isStep(argument)) return false;
  if (PASTED.test(argument)) return false;
  if (hasExtension(argument)) return true;
  throw new CcidError(
    'FILE_ERROR',
    'Cannot read the script: the argument is neither an APDU in hex nor the name of a file that exists.',
  );
}
