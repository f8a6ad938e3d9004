import type { Command } from 'commander';
import { type Reader, type ReaderInfo, watchReaders } from '../../lib/index';
import { inFlags } from './flags';
import { hookFor } from './mask';
import { loggerFor, type SourceOptions, withSourceOptions } from './options';
import { interrupted, print } from './output';
import { sourceFor, usbId } from './source';

interface Details {
  atr?: string;
  code?: string;
  message?: string;
}

export function register(program: Command): void {
  withSourceOptions(
    program
      .command('watch')
      .description('print readers and cards as they come and go, until Ctrl-C'),
  )
    .option('--record <file>', "record the first reader's traffic as pcapng")
    .action(watch);
}

async function watch(options: SourceOptions & { record?: string }): Promise<void> {
  const { filter, device } = await sourceFor(options);
  /** In order, although a card's line has to wait for its ATR. */
  let printed = Promise.resolve();
  const report = (
    event: string,
    info: ReaderInfo,
    details: Details | Promise<Details> = {},
  ): void => {
    const time = new Date().toISOString();
    printed = printed.then(async () => show(options, time, event, info, await details));
  };

  const watcher = watchReaders({
    ...filter,
    devices: device && [device],
    record: options.record,
    logger: loggerFor(options),
    mask: hookFor(options),
  })
    .on('reader', (reader) => {
      report('reader', reader.info);
      reader.on('card', () => report('card', reader.info, atrOf(reader)));
      reader.on('cardRemoved', () => report('cardRemoved', reader.info));
    })
    .on('readerRemoved', (reader) => report('readerRemoved', reader.info))
    .on('readerError', ({ code, message }, info) => report('readerError', info, { code, message }));
  await interrupted();
  await watcher.close();
  await printed;
}

/** A card that cannot be powered is still news. */
function atrOf(reader: Reader): Promise<Details> {
  return reader.connect().then(
    ({ atr }) => ({ atr: atr.toString('hex') }),
    () => ({}),
  );
}

function show(
  options: SourceOptions,
  time: string,
  event: string,
  info: ReaderInfo,
  details: Details,
): void {
  const { name, vendorId, productId, serial, path, slot } = info;
  const { atr, code, message = '' } = details;
  const where = `${name} (${[usbId(info), path && `port ${path}`, `slot ${slot}`].filter(Boolean).join(', ')})`;
  const remark = code ? `: ${code}: ${inFlags(message)}` : atr ? `: ATR ${atr}` : '';
  print(
    options,
    { time, event, name, vendorId, productId, serial, path, slot, ...details },
    `${time}  ${event.padEnd(13)}  ${where}${remark}`,
  );
}
