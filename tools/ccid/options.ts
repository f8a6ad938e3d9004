/** The options that subcommands share. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { Logger, OpenOptions, Protocol, Quirk, Voltage } from '../../lib/index';
import { type MaskOptions, withMaskOptions } from './mask';
import { quirkOption } from './quirk';

const MODELS = ['acr83', 'acr83-tpdu'] as const;
const CARDS = ['default', 'piv', 'vpcd'];

export interface SourceOptions extends MaskOptions {
  reader?: string;
  simulate?: boolean;
  model?: (typeof MODELS)[number];
  card?: string | false;
  cardKey?: string[];
  vpcdPort?: number;
  replay?: string;
  quirk?: Quirk[];
  json?: boolean;
  verbose?: boolean;
}

export interface ReaderOptions extends SourceOptions {
  slot?: number;
  record?: string;
  level?: OpenOptions['level'];
  protocol?: Protocol;
  voltage?: Voltage;
  keys?: string;
  wait?: boolean;
}

export function wholeNumber(text: string): number {
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}

/** Hex, as card specifications print it: 80, 0x80 or 80h. */
export function hexNumber(text: string): number {
  const digits = /^(?:0x)?([0-9a-f]{1,4})h?$/i.exec(text)?.[1];
  if (digits) return parseInt(digits, 16);
  throw new InvalidArgumentError('Give a number in hex, such as 80.');
}

export function commaList(text: string): string[] {
  return text.split(/[\s,]+/).filter(Boolean);
}

/** Which simulated reader, and which card. */
export function withSimulatorOptions(command: Command): Command {
  return command
    .addOption(
      new Option('--model <name>', 'the simulated reader (default: acr83)').choices(MODELS),
    )
    .addOption(
      new Option('--card <name>', 'the simulated card; vpcd is one that connects by TCP').choices(
        CARDS,
      ),
    )
    .option(
      '--card-key <SLOT=FILE>',
      'with --card piv: a key in PEM, and perhaps its certificate; repeatable',
      (text, earlier: string[] | undefined) => [...(earlier ?? []), text],
    )
    .option('--vpcd-port <number>', 'with --card vpcd: the TCP port (default: 35963)', wholeNumber);
}

export function protocolOption(description: string): Option {
  return new Option('--protocol <T=0|T=1>', description).argParser((text): Protocol => {
    if (/^(t=?)?[01]$/i.test(text)) return text.endsWith('0') ? 'T=0' : 'T=1';
    throw new InvalidArgumentError('Give T=0 or T=1.');
  });
}

/** For a real or a simulated reader. */
export function withDeviceOptions(command: Command): Command {
  command
    .option('--reader <VID:PID|SERIAL|INDEX|NAME>', "which reader, as 'ccid list' shows them")
    .option('--simulate', 'use the simulated ACR83, and no hardware');
  return withSimulatorOptions(command)
    .addOption(quirkOption())
    .option('--json', 'print a JSON object a line')
    .option('--verbose', 'log the traffic to standard error, with PINs masked');
}

export function withSourceOptions(command: Command): Command {
  return withMaskOptions(
    withDeviceOptions(command).addOption(
      new Option('--replay <file>', 'use a capture, and no hardware').conflicts('simulate'),
    ),
  );
}

export function slotOption(): Option {
  return new Option('--slot <number>', 'the slot of a reader that has several').argParser(
    wholeNumber,
  );
}

export function withReaderOptions(command: Command): Command {
  return withSourceOptions(command)
    .addOption(slotOption())
    .option('--wait', 'wait for the reader, and for a card if one is needed')
    .option('--record <file>', 'record the traffic as pcapng, with PINs masked')
    .addOption(
      new Option('--level <level>', 'override the exchange level').choices([
        'tpdu',
        'short-apdu',
        'extended-apdu',
      ]),
    );
}

export function withCardOptions(command: Command): Command {
  return withReaderOptions(command)
    .addOption(protocolOption('insist on a protocol'))
    .option('--voltage <5|3|1.8>', 'insist on a voltage', (text) =>
      Number(text.replace(/\s*v$/i, '')),
    );
}

export function withKeysOption(command: Command): Command {
  return command.option(
    '--keys <list>',
    'with --simulate: what to type, such as 123456 or 12,backspace,cancel',
  );
}

export function loggerFor({ verbose }: SourceOptions): Logger | undefined {
  if (!verbose) return undefined;
  const { pino, destination } = require('pino') as {
    pino: typeof import('pino');
    destination: typeof import('pino').destination;
  };
  return pino({ level: 'trace', base: undefined }, destination({ dest: 2, sync: true }));
}
