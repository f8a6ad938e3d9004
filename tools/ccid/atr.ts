import type { Command } from 'commander';
import { type Atr, parseAtr } from '../../lib/index';
import { type ReaderOptions, withCardOptions } from './options';
import { hex, print, table } from './output';
import { withCard } from './source';

export function register(program: Command): void {
  const command = program
    .command('atr')
    .description("explain the card's ATR, or one given as hex")
    .argument('[hex...]', 'an ATR; no reader is used');
  withCardOptions(command).action(async (given: string[], options: ReaderOptions) => {
    if (given.length > 0) {
      const atr = parseAtr(given.join(' '));
      print(options, atr, atr.bytes.toString('hex'), ...table(explain(atr)));
      return;
    }
    await withCard(options, ({ parsedAtr: atr, protocol, voltage, bitRate }) => {
      const inUse = [protocol, voltage && `${voltage} V`, bitRate && `${bitRate} bit/s`]
        .filter(Boolean)
        .join(', ');
      print(
        options,
        { ...atr, protocol, voltage, bitRate },
        atr.bytes.toString('hex'),
        ...table([...explain(atr), ['In use', inUse]]),
      );
    });
  });
}

function explain(atr: Atr): string[][] {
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
