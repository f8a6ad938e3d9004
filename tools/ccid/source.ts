/** From the options to an open reader: a real, a simulated or a replayed one. */
import { setTimeout as delay } from 'node:timers/promises';
import type { ReplayOptions } from '../../lib/capture/index';
import {
  type Card,
  CcidError,
  listReaders,
  type Logger,
  openReader,
  type Reader,
  type ReaderFilter,
  type UsbDevice,
} from '../../lib/index';
import type { SimulatedReader } from '../../lib/simulator/index';
import { hookFor } from './mask';
import { loggerFor, type ReaderOptions } from './options';
import { hex, interruption, note, UsageError } from './output';
import { inCapture, parseSelector, realFilter, simulatedFilter } from './selector';

const WAIT_MS = 500;

export interface Opened {
  reader: Reader;
  /** The device, with `--simulate`. */
  simulator?: SimulatedReader;
  signal: AbortSignal;
}

interface Source {
  filter: ReaderFilter;
  device?: UsbDevice;
  simulator?: SimulatedReader;
}

export function usbId({ vendorId, productId }: { vendorId: number; productId: number }): string {
  return `${hex(vendorId, 4)}:${hex(productId, 4)}`;
}

function onWarning(warning: string): void {
  note(`ccid: warning: ${warning}`);
}

export async function sourceFor(
  options: ReaderOptions,
  timing?: ReplayOptions['timing'],
): Promise<Source> {
  // Whoever forgets --simulate must not end up talking to a real card.
  for (const name of ['keys', 'card', 'cardKey', 'vpcdPort'] as const) {
    if (options[name] !== undefined && !options.simulate)
      throw new UsageError(`--${name.replace(/[A-Z]/, '-$&').toLowerCase()} needs --simulate`);
  }
  const selector = parseSelector(options.reader);
  const { quirk: quirks, replay: file, model } = options;
  if (file !== undefined) {
    const { replay } =
      require('../../lib/capture/index') as typeof import('../../lib/capture/index');
    const device = await inCapture(selector, (which) =>
      replay(file, { ...which, model, timing, onWarning }),
    );
    return { filter: { quirks }, device };
  }
  if (options.simulate) {
    const { simulatorFor } = require('./simulator') as typeof import('./simulator');
    const simulator = await simulatorFor(options);
    return {
      filter: { ...simulatedFilter(selector, simulator), quirks },
      device: simulator,
      simulator,
    };
  }
  if (model) throw new UsageError('--model needs --simulate or --replay');
  const filter = async (): Promise<ReaderFilter> => ({
    ...(await realFilter(selector, quirks)),
    quirks,
  });
  return { filter: await (options.wait ? whenPluggedIn(filter) : filter()) };
}

/** The filter, once a reader fits it. An index or a name has to be looked up anew each time. */
async function whenPluggedIn(lookUp: () => Promise<ReaderFilter>): Promise<ReaderFilter> {
  for (let isFirst = true; ; isFirst = false) {
    const filter = await lookUp().catch((error: unknown) => {
      if (error instanceof CcidError && error.code === 'NO_READER') return undefined;
      throw error;
    });
    const isThere = filter && (await listReaders(filter)).length > 0;
    if (isThere && isFirst) return filter;
    if (isFirst) note('Waiting for the reader.');
    // One that has just come gets a moment too, for udev to give it its permissions.
    await delay(WAIT_MS, undefined, { signal: interruption() }).catch(() => {
      throw new CcidError('ABORTED', 'The wait was interrupted.');
    });
    if (isThere) return filter;
  }
}

export async function withReader(
  options: ReaderOptions,
  use: (opened: Opened) => Promise<void> | void,
  logger = loggerFor(options),
): Promise<void> {
  const { filter, device, simulator } = await sourceFor(options);
  const { record, level, slot = filter.slot } = options;
  const signal = interruption();
  const mask = hookFor(options);
  const reader = await openReader({ ...filter, slot, device, record, level, signal, logger, mask });
  try {
    await use({ reader, simulator, signal });
  } finally {
    await reader.close();
  }
}

export function withCard(
  options: ReaderOptions,
  use: (card: Card, opened: Opened) => Promise<void> | void,
  logger?: Logger,
): Promise<void> {
  const { protocol, voltage } = options;
  // A vpcd card can connect only now that we listen.
  const waits = options.wait || options.card === 'vpcd';
  const connect = async (opened: Opened): Promise<void> => {
    const { reader, signal } = opened;
    if (waits && !reader.cardPresent) note('Waiting for a card.');
    await use(
      await reader[waits ? 'waitForCard' : 'connect']({ protocol, voltage, signal }),
      opened,
    );
  };
  return withReader(options, connect, logger);
}
