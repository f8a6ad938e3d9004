/** What `verify-pin` and `change-pin` share. */
import { type Command, Option } from 'commander';
import {
  type Card,
  describeStatusWord,
  type PinFormatName,
  type PinOptions,
  type PinResult,
  previewPin,
} from '../../lib/index';
import { atKeypad } from './keypad';
import {
  commaList,
  hexNumber,
  type ReaderOptions,
  wholeNumber,
  withCardOptions,
  withKeysOption,
} from './options';
import { Exit, hex, note, print, UsageError } from './output';
import { withCard } from './source';

export interface PinCommandOptions extends ReaderOptions, Omit<PinOptions, 'format'> {
  format: PinFormatName;
  preview?: string;
  otherPad?: boolean;
}

export function withPinOptions(command: Command, preview: string): Command {
  command
    .addOption(
      new Option('--format <name>', 'how the card wants its PIN')
        .choices(['iso9564-2', 'piv', 'openpgp', 'acos3'])
        .makeOptionMandatory(),
    )
    .option('--reference <hex>', 'which PIN, such as 80', hexNumber)
    .option('--length <digits>', 'the exact number of digits', wholeNumber)
    .option('--min-length <digits>', 'the fewest digits', wholeNumber)
    .option('--max-length <digits>', 'the most digits', wholeNumber)
    .option('--entry-seconds <seconds>', 'how long the pad waits', wholeNumber)
    .option('--end-on <list>', 'what submits the PIN: max-length, enter, timeout', commaList)
    .option('--language <hex>', "the prompts' language id", hexNumber)
    .option('--no-prompts', 'show no prompts')
    .option(`--preview <${preview}>`, 'print the APDU for these made-up digits; no reader is used')
    .option('--other-pad', "with --preview: leave out the ACR83's own rules");
  return withKeysOption(withCardOptions(command));
}

const REQUEST_KEYS = [
  'reference',
  'length',
  'minLength',
  'maxLength',
  'entrySeconds',
  'endOn',
  'language',
  'prompts',
] as const;

export function requestFrom(options: PinCommandOptions): PinOptions {
  const { format, reference } = options;
  if (reference === undefined && format !== 'acos3')
    throw new UsageError('say which PIN with --reference, such as 80');
  return { ...Object.fromEntries(REQUEST_KEYS.map((key) => [key, options[key]])), format };
}

export function printPreview(
  options: PinCommandOptions,
  request: PinOptions,
  digits: Parameters<typeof previewPin>[1],
): void {
  const apdu = previewPin(request, digits, options.otherPad ? 'other' : 'acr83');
  print(options, { apdu }, apdu.toString('hex'));
}

export function runEntry(
  options: PinCommandOptions,
  entry: (card: Card, signal: AbortSignal) => Promise<PinResult>,
): Promise<void> {
  return withCard(options, async (card, { simulator, signal }) => {
    if (!simulator && options.replay === undefined) note("Use the reader's keypad.");
    const result = await atKeypad(options, simulator, () => entry(card, signal));
    print(
      options,
      { ...result, ...('sw' in result && { sw: hex(result.sw, 4) }) },
      describe(result),
    );
    if (result.status !== 'ok') process.exitCode = Exit.declined;
  });
}

function describe(result: PinResult): string {
  switch (result.status) {
    case 'wrong':
      return result.triesLeft === undefined
        ? 'wrong PIN'
        : `wrong PIN, tries left: ${result.triesLeft}`;
    case 'other':
      return `the answer was ${hex(result.sw, 4)}: ${describeStatusWord(result.sw)}`;
    case 'mismatch':
      return 'mismatch: the new PINs differ';
    default:
      return result.status;
  }
}
