import { createReadStream, existsSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import type { Command } from 'commander';
import { CcidError, describeStatusWord } from '../../lib/index';
import { type ReaderOptions, wholeNumber, withCardOptions } from './options';
import { hex, note, print, UsageError } from './output';
import { hasExtension, looksLikeHex } from './redact';
import { parseScript, parseStep, readScript, type Step } from './script';
import { withCard } from './source';

interface SendOptions extends ReaderOptions {
  file?: string;
  raw?: boolean;
  fetchAfterWarning?: boolean;
  timeout?: number;
}

const ONE_BYTE = /^(0x)?[0-9a-f]{1,2}h?[,:]?$/i;
const HEX = /^[0-9a-fxh\s:,]*$/i;
const STARTS_AS_HEX = /^\s*(0x|[0-9a-f]{2}[\s:,h]|[0-9a-f]{4})/i;

export function register(program: Command): void {
  const command = program
    .command('send')
    .description('send APDUs, and print a line for each: data, then status word')
    .argument(
      '[apdu...]',
      "APDUs in hex, or a script file; without any, or with '-', standard input",
    )
    .option('--file <script>', 'a script file, whatever its name looks like')
    .option('--raw', 'do not follow up 61xx and 6Cxx')
    .option('--fetch-after-warning', 'on T=0, send GET RESPONSE after a warning, as SIMs expect')
    .option('--timeout <ms>', 'the time limit for each APDU', wholeNumber);
  withCardOptions(command).action(send);
}

async function send(given: string[], options: SendOptions): Promise<void> {
  const steps = await stepsFrom(given, options.file);
  if (steps.length === 0) throw new UsageError('there is no APDU to send');
  await withCard(options, async (card, { signal }) => {
    for (const step of steps) {
      // A simulator or a replay answers at once, and a signal is heard only in the event loop.
      await setImmediate();
      if (step === 'reset') {
        await card.reset({ signal });
        note(`reset: ${card.atr.toString('hex')}`);
        continue;
      }
      const { data, sw } = await card.transmit(step, {
        signal,
        raw: options.raw,
        fetchAfterWarning: options.fetchAfterWarning,
        timeoutMs: options.timeout,
      });
      const status = sw < 0 ? { sw: '' } : { sw: hex(sw, 4), meaning: describeStatusWord(sw) };
      print(options, { data, ...status }, data.toString('hex') + status.sw);
    }
  });
}

async function stepsFrom(given: string[], file: string | undefined): Promise<Step[]> {
  if (file !== undefined && given.length > 0) throw new UsageError('give either APDUs or --file');
  const [first = file ?? '-'] = given;
  if (given.length <= 1 && first === '-') {
    if (process.stdin.isTTY) note('Type an APDU a line, then Ctrl-D. Nothing is sent until then.');
    return parseScript(await readScript(process.stdin, 'standard input'), 'standard input');
  }
  if (file !== undefined || (given.length === 1 && isFileName(first)))
    return parseScript(await readScript(createReadStream(first), first), first);
  // An APDU pasted without quotes arrives in pieces.
  if (given.every((argument) => ONE_BYTE.test(argument)))
    return [parseStep(given.join(' '), 'the APDU')];
  const steps = given.map((argument, i) => parseStep(argument, `argument ${i + 1}`));
  if (given.length > 1 && isOneApdu(given.join(' '))) {
    throw new UsageError(
      'these arguments are also one APDU when joined. Quote it, or put separate APDUs in a script. Nothing was sent.',
    );
  }
  return steps;
}

function isOneApdu(text: string): boolean {
  try {
    return parseStep(text, '') !== 'reset';
  } catch {
    return false;
  }
}

/** What is not plainly a file's name is never quoted: it may be a mistyped APDU, with a PIN in it. */
function isFileName(argument: string): boolean {
  if (HEX.test(argument) || argument === 'reset') return false;
  if (existsSync(argument)) return true;
  if (STARTS_AS_HEX.test(argument) || looksLikeHex(argument)) return false;
  if (hasExtension(argument)) return true;
  throw new CcidError(
    'FILE_ERROR',
    'Cannot read the script: the argument is neither an APDU in hex nor the name of a file that exists.',
  );
}
