import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { type Command, Option } from 'commander';
import type { DecodedEntry, DecodedMessage } from '../../lib/capture/index';
import { hookFor, type MaskOptions, withMaskOptions } from './mask';
import { wholeNumber } from './options';
import { hex, interruption, note, print, UsageError } from './output';
import { ScriptWriter } from './script-writer';
import { inCapture, parseSelector, type Selector } from './selector';

interface DecodeOptions extends MaskOptions {
  slot?: number;
  reader?: string;
  json?: boolean;
  apdus?: boolean;
  raw?: boolean;
  showPins?: boolean;
}

const ARROWS: Partial<Record<DecodedEntry['type'], string>> = {
  command: '>',
  reply: '<',
  notification: '<',
  control: '>',
};

/** Under the summary, past the packet number, the time and the arrow. */
const INDENT = ' '.repeat(23);
const LABEL_WIDTH = 10;
const BYTES_A_LINE = 24;
const LINES_A_WRITE = 500;

export function register(program: Command): void {
  const command = program
    .command('decode')
    .description('print the CCID traffic in a USB capture, with PINs masked')
    .argument('<file>', 'pcap, pcapng or usbmon text, gzipped or not')
    .option('--reader <VID:PID|SERIAL|INDEX|NAME>', 'which reader, if the capture holds several')
    .option('--json', 'print a JSON object a line')
    .addOption(
      new Option('--apdus', "print only the APDUs, as a script for 'ccid send'").conflicts('json'),
    )
    .option('--raw', "with --apdus: keep what follows up 61xx and 6Cxx, for 'ccid send --raw'")
    .option('--slot <number>', "with --apdus: which slot, as 'ccid list' numbers them", wholeNumber)
    .addOption(
      new Option('--show-pins', 'do not mask the PINs that the capture holds').conflicts([
        'mask',
        'maskResponse',
      ]),
    );
  withMaskOptions(command).action((file: string, options: DecodeOptions) =>
    inCapture(parseSelector(options.reader), (which) => decodeFile(file, which, options)),
  );
}

async function decodeFile(file: string, which: Selector, options: DecodeOptions): Promise<void> {
  if (options.raw && !options.apdus) throw new UsageError('--raw needs --apdus');
  if (options.slot !== undefined && !options.apdus) throw new UsageError('--slot needs --apdus');
  const { decode } = require('../../lib/capture/index') as typeof import('../../lib/capture/index');
  const onWarning = (message: string): void => note(`ccid: warning: ${message}`);
  const entries = decode(file, {
    ...which,
    mask: hookFor(options) ?? !options.showPins,
    onWarning,
  });
  const script = options.apdus ? new ScriptWriter(options) : undefined;
  const lines: string[] = [];
  for await (const entry of entries) {
    if (options.json) lines.push(jsonLine(entry));
    else lines.push(...(script?.lines(entry) ?? transcript(entry)));
    if (lines.length >= LINES_A_WRITE && !(await flush(lines))) return;
  }
  await flush(lines);
  script?.end(onWarning);
}

/** Resolves to whether anyone is still reading. */
async function flush(lines: string[]): Promise<boolean> {
  // Asked for only now, so that until there is output Ctrl-C simply ends the process.
  const signal = interruption();
  print({}, {}, ...lines.splice(0));
  // A file takes each write at once, and a signal is heard only in the event loop.
  const ready = process.stdout.writableNeedDrain
    ? once(process.stdout, 'drain', { signal })
    : setImmediate();
  await ready.catch(() => undefined);
  return !signal.aborted;
}

function jsonLine(entry: DecodedEntry): string {
  const sw = 'sw' in entry ? entry.sw : undefined;
  return JSON.stringify(sw === undefined ? entry : { ...entry, sw: hex(sw, 4) });
}

function transcript(entry: DecodedEntry): string[] {
  if (entry.type === 'reader') return [`Reader: ${entry.summary}`];
  const isMessage = 'messageType' in entry;
  const remarks = [
    entry.interface > 0 && `interface ${entry.interface}`,
    isMessage && entry.bSlot > 0 && `slot ${entry.bSlot}`,
    isMessage && `bSeq ${entry.bSeq}`,
    isMessage && entry.elapsedMs !== undefined && `after ${entry.elapsedMs.toFixed(1)} ms`,
  ].filter(Boolean);
  const place = `${String(entry.packet).padStart(7)} ${entry.time.toFixed(6).padStart(12)}`;
  const title = `${place} ${ARROWS[entry.type] ?? '!'} ${entry.summary}`;
  const details = isMessage ? layers(entry) : bytes('data', entry.data);
  return [title + (remarks.length > 0 ? `  (${remarks.join(', ')})` : ''), ...details];
}

/** Each layer that says something which the one above it does not. */
function layers(message: DecodedMessage): string[] {
  const { abData, t1, apdu, template, response, instruction, sw, meaning } = message;
  const answer = sw === undefined ? response : response?.slice(0, -4);
  return [
    ...(t1 ? [row('T=1', t1)] : []),
    ...(abData === (apdu ?? response) ? [] : bytes('abData', abData)),
    ...(instruction ? [row(template ? 'template' : 'APDU', instruction)] : []),
    ...bytes('', apdu ?? template),
    ...bytes('response', answer),
    ...(sw === undefined ? [] : [row('status', `${hex(sw, 4)} ${meaning ?? ''}`)]),
  ];
}

function bytes(label: string, digits = ''): string[] {
  const lines = digits.match(new RegExp(`.{1,${2 * BYTES_A_LINE}}`, 'g')) ?? [];
  return lines.map((line, i) => row(i === 0 ? label : '', line.replace(/..(?!$)/g, '$& ')));
}

function row(label: string, text: string): string {
  return INDENT + label.padEnd(LABEL_WIDTH) + text;
}
