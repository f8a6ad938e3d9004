/** From the options to an open reader: a real, a simulated or a replayed one. */
import type { ReplayOptions } from '../../lib/capture/index';
import {
  type Card,
  CcidError,
  listReaders,
  openReader,
  type Quirk,
  type Reader,
  type ReaderFilter,
  type UsbDevice,
} from '../../lib/index';
import type { SimulatedReader } from '../../lib/simulator/index';
import { hookFor } from './mask';
import { loggerFor, type ReaderOptions, type SourceOptions } from './options';
import { hex, interruption, note, UsageError } from './output';

export interface Opened {
  reader: Reader;
  /** The device, with `--simulate`. */
  simulator?: SimulatedReader;
  signal: AbortSignal;
}

export interface Source {
  filter: ReaderFilter;
  device?: UsbDevice;
  simulator?: SimulatedReader;
}

export function usbId({ vendorId, productId }: { vendorId: number; productId: number }): string {
  return `${hex(vendorId, 4)}:${hex(productId, 4)}`;
}

/** What `--reader` says, where it cannot be compared with a list. */
export function parseSelector(text: string | undefined): {
  vendorId?: number;
  productId?: number;
  serial?: string;
  index?: number;
} {
  if (text === undefined) return {};
  const [, vendor, product] = /^(?:0x)?([0-9a-f]{4}):(?:0x)?([0-9a-f]{4})$/i.exec(text) ?? [];
  if (vendor && product)
    return { vendorId: parseInt(vendor, 16), productId: parseInt(product, 16) };
  return /^(0|[1-9]\d?)$/.test(text) ? { index: Number(text) } : { serial: text };
}

export function onWarning(warning: string): void {
  note(`ccid: warning: ${warning}`);
}

export function simulatorFor({
  model,
  protocol,
}: Pick<ReaderOptions, 'model' | 'protocol'>): SimulatedReader {
  const { simulate, simulateCard } =
    require('../../lib/simulator/index') as typeof import('../../lib/simulator/index');
  return simulate(model, { card: simulateCard({ protocol }) });
}

export async function sourceFor(
  options: SourceOptions & Pick<ReaderOptions, 'keys' | 'protocol'>,
  timing?: ReplayOptions['timing'],
): Promise<Source> {
  // Whoever forgets --simulate must not end up talking to a real card.
  if (options.keys !== undefined && !options.simulate)
    throw new UsageError('--keys needs --simulate');
  const { index, ...selector } = parseSelector(options.reader);
  const { quirk: quirks } = options;
  if (options.replay !== undefined) {
    const { replay } =
      require('../../lib/capture/index') as typeof import('../../lib/capture/index');
    const device = await replay(options.replay, {
      ...selector,
      index,
      model: options.model,
      timing,
      onWarning,
    });
    return { filter: { quirks }, device };
  }
  if (options.simulate) {
    if (index) throw new CcidError('NO_READER', 'The simulated reader has index 0.');
    const simulator = simulatorFor(options);
    return { filter: { ...selector, quirks }, device: simulator, simulator };
  }
  if (options.model) throw new UsageError('--model needs --simulate or --replay');
  return { filter: { ...(index === undefined ? selector : await byIndex(index, quirks)), quirks } };
}

async function byIndex(index: number, quirks: Quirk[] | undefined): Promise<ReaderFilter> {
  const readers = await listReaders({ quirks });
  const chosen = readers[index] ?? readers.find(({ serial }) => serial === String(index));
  if (chosen) return { path: chosen.path, slot: chosen.slot };
  throw new CcidError(
    'NO_READER',
    `There is no reader with index ${index}: 'ccid list' shows ${readers.length}.`,
  );
}

export async function withReader(
  options: ReaderOptions,
  use: (opened: Opened) => Promise<void> | void,
): Promise<void> {
  const { filter, device, simulator } = await sourceFor(options);
  const { record, level, slot = filter.slot } = options;
  const signal = interruption();
  const reader = await openReader({
    ...filter,
    slot,
    device,
    record,
    level,
    signal,
    logger: loggerFor(options),
    mask: hookFor(options),
  });
  try {
    await use({ reader, simulator, signal });
  } finally {
    await reader.close();
  }
}

export function withCard(
  options: ReaderOptions,
  use: (card: Card, opened: Opened) => Promise<void> | void,
): Promise<void> {
  return withReader(options, async (opened) => {
    const { protocol, voltage } = options;
    await use(await opened.reader.connect({ protocol, voltage, signal: opened.signal }), opened);
  });
}
