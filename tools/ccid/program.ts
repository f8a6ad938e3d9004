/** The `ccid` command. Each subcommand is a file that exports `register`. */
import { Command, CommanderError } from 'commander';
import { CcidError } from '../../lib/index';
import { inFlags } from './flags';
import { Exit, finish, note, safe, UsageError } from './output';
import { redacted } from './redact';

const SUBCOMMANDS = [
  'list',
  'info',
  'atr',
  'send',
  'verify-pin',
  'change-pin',
  'display',
  'read-keys',
  'watch',
  'decode',
  'simulate',
  'doctor',
  'selftest',
  'serve',
  'exec',
];

function program(args: readonly string[]): Command {
  const ccid = new Command('ccid')
    .description('Use USB smart card readers without pcscd.')
    .version((require('usb-ccid/package.json') as { version: string }).version)
    .configureOutput({ outputError: (text) => note(redacted(text.trimEnd(), args)) })
    .exitOverride();
  // Only help needs them all, and loading one is quicker.
  const wanted = SUBCOMMANDS.filter((name) => name === args[0]);
  for (const name of wanted.length > 0 ? wanted : SUBCOMMANDS) {
    (require(`./${name}`) as { register(program: Command): void }).register(ccid);
  }
  return ccid;
}

function report(error: unknown, args: readonly string[]): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? Exit.ok : Exit.usage;
  if (error instanceof UsageError) {
    note(`ccid: ${safe(redacted(error.message, args))}`);
    return Exit.usage;
  }
  if (!(error instanceof CcidError)) throw error;
  const quotesArguments = error.code === 'FILE_ERROR' || error.code === 'INVALID_ARGUMENT';
  const message = inFlags(error.message);
  note(`ccid: ${error.code}: ${quotesArguments ? redacted(message, args) : message}`);
  if (error.code === 'ABORTED') return Exit.interrupted;
  return ['INVALID_ARGUMENT', 'INVALID_APDU', 'INVALID_PIN_FORMAT'].includes(error.code)
    ? Exit.usage
    : Exit.failed;
}

/** Leaves the exit status in `process.exitCode`. */
export async function run(args: readonly string[]): Promise<void> {
  await program(args)
    .parseAsync(args, { from: 'user' })
    .catch((error: unknown) => (process.exitCode = report(error, args)))
    .finally(finish);
}
