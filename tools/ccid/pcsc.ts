/** What `serve` and `exec` have in common: from the options to a PC/SC server on the readers. */
import { setTimeout as delay } from 'node:timers/promises';
import type { Command } from 'commander';
import type { Replay } from '../../lib/capture/index';
import {
  CcidError,
  listReaders,
  type ReaderFilter,
  type Watcher,
  watchReaders,
} from '../../lib/index';
import { type PcscOptions, servePcsc } from '../../lib/pcsc/index';
import type { SimulatedReader } from '../../lib/simulator/index';
import { inFlags } from './flags';
import { parseKeys } from './keypad';
import { hookFor } from './mask';
import { loggerFor, type ReaderOptions, withKeysOption, withReaderOptions } from './options';
import { interruption, note } from './output';
import { sourceFor } from './source';

const CARD_POLL_MS = 50;

export function withServerOptions(command: Command): Command {
  return withKeysOption(withReaderOptions(command));
}

/** Serves for as long as `use` takes. It is told why no reader could be opened, if none could. */
export async function withServer(
  options: ReaderOptions,
  socket: Pick<PcscOptions, 'path' | 'group'>,
  use: (path: string, failure: CcidError | undefined) => Promise<void>,
): Promise<void> {
  // A client waits for the card to be pulled in its own time, which an instant replay would not give it.
  const { filter, device, simulator } = await sourceFor(options, 'recorded');
  const { record, level, slot = filter.slot } = options;
  if (record !== undefined && !device) await checkOneReader(filter);
  if (simulator) typeKeys(simulator, options.keys);

  const shown = new Set<CcidError>();
  let failure: CcidError | undefined;
  const onError = (error: CcidError): void => {
    if (error.code === 'REPLAY_MISMATCH') shown.add(error);
    note(`ccid: ${error.code}: ${inFlags(error.message)}`);
  };
  const watcher = watchReaders({
    ...filter,
    slot,
    level,
    devices: device && [device],
    record: record === undefined ? undefined : { file: record, onError },
    logger: loggerFor(options),
    mask: hookFor(options),
  }).on('readerError', (error) => {
    if (error.code !== 'UNSUPPORTED_READER') failure ??= error;
    onError(error);
  });
  try {
    const server = await servePcsc({ ...socket, readers: watcher, onError });
    // Real readers may yet come.
    if (device && !failure && watcher.readers.length === 0)
      onError(
        (failure = new CcidError('NO_READER', 'The reader does not match --reader or --slot.')),
      );
    if (options.wait && !failure) await cardIn(watcher);
    await use(server.path, watcher.readers.length > 0 ? undefined : failure).finally(() =>
      // Together, since the server alone would wait for a command that is under way.
      Promise.all([server.close(), watcher.close()]),
    );
  } finally {
    await watcher.close();
  }
  if (options.replay === undefined) return;
  try {
    (device as Replay).assertUsedUp();
  } catch (error) {
    if (!shown.has(error as CcidError)) throw error;
    throw new CcidError(
      'REPLAY_MISMATCH',
      'The commands differed from the capture, as shown above.',
    );
  }
}

/** Until any of the readers has a card, or Ctrl-C. */
async function cardIn(watcher: Watcher): Promise<void> {
  const hasCard = (): boolean => watcher.readers.some(({ cardPresent }) => cardPresent);
  if (!hasCard()) note('Waiting for a card.');
  while (!hasCard() && !interruption().aborted) await delay(CARD_POLL_MS);
}

/** A recording holds one reader, and a client that had seen two would not replay. */
async function checkOneReader(filter: ReaderFilter): Promise<void> {
  const usable = (await listReaders(filter)).filter(({ unsupported }) => !unsupported);
  const { size } = new Set(usable.map(({ path }) => path));
  if (size > 1)
    throw new CcidError(
      'AMBIGUOUS_READER',
      `--record takes one reader, and ${size} are plugged in. Choose one with --reader.`,
    );
}

/** Standard input is not ours to read, so a prompt that finds no keys times out at once. */
function typeKeys(simulator: SimulatedReader, keys = ''): void {
  simulator.keypad.press(...parseKeys(keys));
  simulator.on('keypad', () => {
    note('ccid: the simulated keypad has no keys left for this prompt. Give them with --keys.');
    simulator.keypad.press('timeout');
  });
}
