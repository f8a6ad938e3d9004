import type { Command } from 'commander';
import { type ReaderInfo, watchReaders } from '../../lib/index';
import { hookFor } from './mask';
import { loggerFor, type SourceOptions, withSourceOptions } from './options';
import { interrupted, print } from './output';
import { sourceFor, usbId } from './source';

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
  const report = (
    event: string,
    info: ReaderInfo,
    error?: { code: string; message: string },
  ): void => {
    const { name, vendorId, productId, serial, path, slot } = info;
    const time = new Date().toISOString();
    const where = `${name} (${[usbId(info), path && `port ${path}`, `slot ${slot}`].filter(Boolean).join(', ')})`;
    const failure = error && { code: error.code, message: error.message };
    print(
      options,
      { time, event, name, vendorId, productId, serial, path, slot, ...failure },
      `${time}  ${event.padEnd(13)}  ${where}${error ? `: ${error.code}: ${error.message}` : ''}`,
    );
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
      reader.on('card', () => report('card', reader.info));
      reader.on('cardRemoved', () => report('cardRemoved', reader.info));
    })
    .on('readerRemoved', (reader) => report('readerRemoved', reader.info))
    .on('readerError', (error, info) => report('readerError', info, error));
  await interrupted();
  await watcher.close();
}
