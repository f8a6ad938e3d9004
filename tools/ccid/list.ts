import type { Command } from 'commander';
import { listReaders, type ReaderInfo } from '../../lib/index';
import { type SourceOptions, withSourceOptions } from './options';
import { note, print, table } from './output';
import { sourceFor, usbId, withReader } from './source';

export function register(program: Command): void {
  withSourceOptions(
    program.command('list').description('list the readers, a line for each slot'),
  ).action(list);
}

async function list(options: SourceOptions): Promise<void> {
  if (options.simulate || options.replay !== undefined) {
    await withReader(options, ({ reader }) => show(options, [[0, reader.info]]));
    return;
  }
  const { quirks, ...filter } = (await sourceFor(options)).filter;
  const matches = ([, info]: [number, ReaderInfo]): boolean =>
    Object.entries(filter).every(([key, value]) => info[key as keyof ReaderInfo] === value);
  const readers = [...(await listReaders({ quirks })).entries()].filter(matches);
  if (readers.length === 0) note("No reader found. 'ccid doctor' looks for the reason.");
  show(options, readers);
}

function show(options: SourceOptions, readers: [index: number, info: ReaderInfo][]): void {
  const lines = table(
    readers.map(([index, info]) => [
      String(index),
      usbId(info),
      info.name,
      `slot ${info.slot}`,
      info.path === undefined ? '' : `port ${info.path}`,
      info.serial === undefined ? '' : `serial ${info.serial}`,
      info.unsupported === undefined ? '' : `not supported: ${info.unsupported}`,
    ]),
  );
  for (const [row, [index, { descriptor, ...info }]] of readers.entries()) {
    print(options, { index, ...info, level: descriptor.level }, lines[row] ?? '');
  }
}
