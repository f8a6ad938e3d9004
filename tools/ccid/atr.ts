import type { Command } from 'commander';
import { type Atr, type Card, CcidError, parseAtr } from '../../lib/index';
import { namesOf } from './card-names';
import { decodeHistoricalBytes, type Finding } from './historical-bytes';
import { atrIn } from './log-line';
import { type ReaderOptions, withCardOptions } from './options';
import { hex, print, table } from './output';
import { toHex, visible } from './paste';
import { withCard } from './source';

export function register(program: Command): void {
  const command = program
    .command('atr')
    .description("explain the card's ATR, or one given as hex")
    .argument('[hex...]', 'an ATR; no reader is used');
  withCardOptions(command).action(async (given: string[], options: ReaderOptions) => {
    if (given.length > 0) {
      show(options, parseAtr(pastedAtr(given.join(' '))));
      return;
    }
    await withCard(options, ({ parsedAtr: atr, protocol, voltage, bitRate }) => {
      show(options, atr, { protocol, voltage, bitRate });
    });
  });
}

/** From a tool's output, the line with the ATR. */
function pastedAtr(text: string): string {
  const lines = visible(text).split('\n');
  const marked = lines.map(atrIn).find((atr) => atr !== undefined);
  try {
    return toHex(marked ?? lines.filter((line) => !line.startsWith('Using reader')).join('\n'));
  } catch (error) {
    throw new CcidError('INVALID_ARGUMENT', `The ATR cannot be read: ${(error as Error).message}.`);
  }
}

function show(
  options: ReaderOptions,
  atr: Atr,
  link?: Pick<Card, 'protocol' | 'voltage' | 'bitRate'>,
): void {
  const historical = decodeHistoricalBytes(atr.historicalBytes);
  const names = namesOf(atr.bytes);
  const { protocol, voltage, bitRate } = link ?? {};
  const inUse = [protocol, voltage && `${voltage} V`, bitRate && `${bitRate} bit/s`].filter(
    Boolean,
  );
  print(
    options,
    { ...atr, ...link, historical, names },
    atr.bytes.toString('hex'),
    ...table([
      ...explain(atr, historical),
      ...(link ? [['In use', inUse.join(', ')]] : []),
      ...names.map((name, i) => [i === 0 ? 'Known as' : '', name]),
    ]),
  );
}

function explain(atr: Atr, historical: Finding[]): string[][] {
  const { specificMode: mode, historicalBytes, protocols, tck, surplus } = atr;
  const byte = (value: number): string => hex(value).toUpperCase();
  const interfaceBytes = atr.interfaceBytes.flatMap((group, i) =>
    Object.entries(group).map(([name, value]) => `${name}${i + 1}=${byte(value as number)}`),
  );
  const text = historicalBytes.toString('latin1').replace(/[^ -~]/g, '.');
  const rows: [string, string | false | undefined][] = [
    ['Convention', atr.convention],
    ['Interface bytes', interfaceBytes.join(' ') || 'none'],
    ['Protocols', protocols.map((t) => `T=${t}`).join(', ')],
    [
      'Mode',
      mode
        ? `specific: T=${mode.protocol}${mode.implicit ? ', implicit parameters' : ''}, ${mode.changeable ? 'a warm reset may change it' : 'fixed'}`
        : 'negotiable',
    ],
    [
      'Rate',
      atr.Fi && atr.Di
        ? `Fi ${atr.Fi}, Di ${atr.Di}: ${Math.round((4e6 * atr.Di) / atr.Fi)} bit/s at 4 MHz`
        : 'TA1 holds a reserved value',
    ],
    ['Extra guard time', atr.N === 255 ? 'the least possible' : `${atr.N} etu`],
    ['T=0', protocols.includes(0) && `WI ${atr.WI}`],
    [
      'T=1',
      protocols.includes(1) && `IFSC ${atr.IFSC}, BWI ${atr.BWI}, CWI ${atr.CWI}, ${atr.edc}`,
    ],
    ['Voltages', atr.voltages?.map((voltage) => `${voltage} V`).join(', ')],
    ['Clock stop', atr.clockStop],
    [
      'Historical bytes',
      historicalBytes.length > 0 ? `${historicalBytes.toString('hex')} "${text}"` : 'none',
    ],
    ...historical.map(({ name, value, meaning }): [string, string] => [
      `  ${name}`,
      meaning ? `${value}: ${meaning}` : value,
    ]),
    ['Fault', atr.fault],
    [
      'TCK',
      !atr.fault &&
        (tck === undefined ? 'none, as is right for T=0 alone' : `${byte(tck)}, correct`),
    ],
    ['Surplus', surplus.length > 0 && `${surplus.toString('hex')}, after the end of the ATR`],
  ];
  return rows.filter((row): row is [string, string] => Boolean(row[1]));
}
