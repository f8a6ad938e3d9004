import { setImmediate } from 'node:timers/promises';
import { type Command, InvalidArgumentError } from 'commander';
import { type Card, describeStatusWord, type Logger } from '../../lib/index';
import { commaList, loggerFor, type ReaderOptions, wholeNumber, withCardOptions } from './options';
import { Exit, hex, note, print, UsageError } from './output';
import type { Step } from './script';
import { readsInput, stepsFrom } from './send-arguments';
import { runShell } from './shell';
import { type Opened, withCard } from './source';

interface SendOptions extends ReaderOptions {
  file?: string;
  raw?: boolean;
  chain?: boolean;
  fetchAfterWarning?: boolean;
  timeout?: number;
  expect?: RegExp;
}

const BYTES_A_LINE = 16;

export function register(program: Command): void {
  const command = program
    .command('send')
    .description('send APDUs, and print the answers; on a terminal, with no APDU, it is a shell')
    .argument(
      '[apdu...]',
      "APDUs in hex, or a script file; without any, or with '-', standard input",
    )
    .option('--file <script>', 'a script file, whatever its name looks like')
    .option('--expect <list>', 'stop at any other status word, such as 9000,63Cx', statusWords)
    .option('--raw', 'do not follow up 61xx and 6Cxx')
    .option('--chain', 'split long data by command chaining')
    .option('--fetch-after-warning', 'on T=0, send GET RESPONSE after a warning, as SIMs expect')
    .option('--timeout <ms>', 'the time limit for each APDU', wholeNumber);
  withCardOptions(command).action(send);
}

function statusWords(text: string): RegExp {
  const words = commaList(text.replace(/\b(\w\w) (\w\w)\b/g, '$1$2'));
  if (words.length === 0 || !words.every((word) => /^[0-9a-fx]{4}$/i.test(word)))
    throw new InvalidArgumentError('Give status words of four hex digits, with x for any digit.');
  return new RegExp(`^(${words.join('|').replace(/x/gi, '.')})$`, 'i');
}

async function send(given: string[], options: SendOptions): Promise<void> {
  if (options.file !== undefined && given.length > 0)
    throw new UsageError('give either APDUs or --file');
  const isShell = readsInput(given, options.file) && process.stdin.isTTY;
  if (isShell && options.expect)
    throw new UsageError('--expect is for a script or for APDUs as arguments');
  const steps = isShell ? [] : await stepsFrom(given, options.file);
  if (!isShell && steps.length === 0) throw new UsageError('there is no APDU to send');
  const logger = loggerFor(options);
  await withCard(
    options,
    async (card, opened) => {
      const sender = new Sender(card, opened, options, isShell);
      if (isShell) await runShell(card.atr, (step) => sender.take(step), opened.signal);
      else await runScript(steps, sender, options.expect);
    },
    isForEyes(options) ? showingCommands(logger) : logger,
  );
}

async function runScript(steps: Step[], sender: Sender, expected?: RegExp): Promise<void> {
  for (const [index, step] of steps.entries()) {
    // A simulator or a replay answers at once, and a signal is heard only in the event loop.
    await setImmediate();
    const sw = await sender.take(step);
    if (sw === undefined || !expected || expected.test(sw)) continue;
    note(`ccid: stopped: step ${index + 1} of ${steps.length} gave ${sw || 'no status word'}.`);
    process.exitCode = Exit.declined;
    return;
  }
}

class Sender {
  #hasWarned = false;

  constructor(
    private card: Card,
    private readonly opened: Opened,
    private readonly options: SendOptions,
    private readonly isShell: boolean,
  ) {}

  /** Resolves to an APDU's status word, in hex. */
  async take(step: Step): Promise<string | undefined> {
    const { reader, signal } = this.opened;
    const { raw, chain, fetchAfterWarning, timeout: timeoutMs, protocol, voltage } = this.options;
    if (step === 'reset') {
      // A shell outlives its card, but a command never goes to the next one unasked.
      if (this.card.connected || !this.isShell) await this.card.reset({ signal });
      else this.card = await reader.connect({ protocol, voltage, signal });
      note(`reset: ${this.card.atr.toString('hex')}`);
      return undefined;
    }
    if (!raw && step.startsWith('c0', 2) && !this.#hasWarned) {
      this.#hasWarned = true;
      note(
        'ccid: warning: any 61xx has been followed up for you, so GET RESPONSE may find nothing left. Use --raw to send your own.',
      );
    }
    const { data, sw } = await this.card.transmit(step, {
      signal,
      raw,
      chain,
      fetchAfterWarning,
      timeoutMs,
    });
    const status = sw < 0 ? { sw: '' } : { sw: hex(sw, 4), meaning: describeStatusWord(sw) };
    const plain = data.toString('hex') + status.sw;
    const lines = isForEyes(this.options)
      ? [
          ...spaced('<', data.toString('hex')),
          ...spaced('<', status.sw).map((line) => `${line} : ${status.meaning ?? ''}`),
        ]
      : [plain];
    print(this.options, { data, ...status }, ...lines);
    return status.sw;
  }
}

function isForEyes({ json }: SendOptions): boolean {
  return process.stdout.isTTY && !json;
}

function spaced(mark: string, digits: string, bytesALine = BYTES_A_LINE): string[] {
  const lines = digits.toUpperCase().match(new RegExp(`.{1,${2 * bytesALine}}`, 'g')) ?? [];
  return lines.map((line) => `${mark} ${line.replace(/..(?!$)/g, '$& ')}`);
}

/** Commands are shown from the driver's log, which has them with their secrets masked. */
function showingCommands(verbose: Logger | undefined): Logger {
  return {
    debug: (fields, message) => verbose?.debug(fields, message),
    trace(fields, message) {
      verbose?.trace(fields, message);
      const { apdu = '' } = fields as { apdu?: string };
      if (message === 'command') print({}, {}, ...spaced('>', apdu, apdu.length));
    },
  };
}
