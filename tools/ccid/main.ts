#!/usr/bin/env node
/** The `ccid` command. Each subcommand is a file that exports `register`. */
import { Command, CommanderError } from 'commander';
import { CcidError } from '../../lib/index';
import { Exit, note, safe, UsageError } from './output';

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
];

function program(argument: string | undefined): Command {
  const ccid = new Command('ccid')
    .description('Use USB smart card readers without pcscd.')
    .version((require('usb-ccid/package.json') as { version: string }).version)
    .configureOutput({ outputError: (text) => note(text.trimEnd()) })
    .exitOverride();
  // Only help needs them all, and loading one is quicker.
  const wanted = SUBCOMMANDS.filter((name) => name === argument);
  for (const name of wanted.length > 0 ? wanted : SUBCOMMANDS) {
    (require(`./${name}`) as { register(program: Command): void }).register(ccid);
  }
  return ccid;
}

function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? Exit.ok : Exit.usage;
  if (error instanceof UsageError) {
    note(`ccid: ${safe(error.message)}`);
    return Exit.usage;
  }
  if (!(error instanceof CcidError)) throw error;
  note(`ccid: ${error.code}: ${error.message}`);
  if (error.code === 'ABORTED') return Exit.interrupted;
  return ['INVALID_ARGUMENT', 'INVALID_APDU', 'INVALID_PIN_FORMAT'].includes(error.code)
    ? Exit.usage
    : Exit.failed;
}

program(process.argv[2])
  .parseAsync()
  .catch((error: unknown) => (process.exitCode = report(error)));
