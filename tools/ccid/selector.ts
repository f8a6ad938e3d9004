/** What `--reader` means: a USB id, an index, a serial number, or a name or part of one. */
import {
  CcidError,
  listReaders,
  type Quirk,
  type ReaderFilter,
  type UsbDevice,
} from '../../lib/index';

/** Text that is neither an id nor an index stands in `serial`, until there are readers to compare it with. */
export interface Selector {
  vendorId?: number;
  productId?: number;
  serial?: string;
  index?: number;
}

export function parseSelector(text: string | undefined): Selector {
  if (text === undefined) return {};
  const [, vendor, product] = /^(?:0x)?([0-9a-f]{4}):(?:0x)?([0-9a-f]{4})$/i.exec(text) ?? [];
  if (vendor && product)
    return { vendorId: parseInt(vendor, 16), productId: parseInt(product, 16) };
  return /^(0|[1-9]\d?)$/.test(text) ? { index: Number(text) } : { serial: text };
}

/** A PC/SC name has the serial number and two numbers after the reader's own. */
function isNamed(name: string, text: string): boolean {
  const part = text.replace(/( \(.*\))? [0-9A-F]{2} [0-9A-F]{2}$/, '').trim();
  return part !== '' && name.toLowerCase().includes(part.toLowerCase());
}

export async function realFilter(
  { index, ...selector }: Selector,
  quirks: Quirk[] | undefined,
): Promise<ReaderFilter> {
  const text = selector.serial;
  if (index === undefined && text === undefined) return selector;
  const readers = await listReaders({ quirks });
  if (text === undefined) {
    const chosen = readers[index ?? 0] ?? readers.find(({ serial }) => serial === String(index));
    if (chosen) return { path: chosen.path, slot: chosen.slot };
    throw new CcidError(
      'NO_READER',
      `There is no reader with index ${index ?? 0}: 'ccid list' shows ${readers.length}.`,
    );
  }
  if (readers.some(({ serial }) => serial === text)) return selector;
  const named = readers.filter(({ name }) => isNamed(name, text));
  const withSerial = named.filter(({ serial }) => serial && text.includes(`(${serial})`));
  const [first, ...others] = withSerial.length > 0 ? withSerial : named;
  if (!first) return selector;
  const { vendorId, productId, serial } = first;
  if (others.every((other) => other.vendorId === vendorId && other.productId === productId))
    return { vendorId, productId, ...(withSerial.length > 0 && { serial }) };
  const names = [...new Set(named.map(({ name }) => name))].join('; ');
  throw new CcidError('AMBIGUOUS_READER', `--reader fits more than one kind of reader: ${names}.`);
}

export function simulatedFilter(
  { index, ...selector }: Selector,
  { descriptors }: UsbDevice,
): ReaderFilter {
  if (index) throw new CcidError('NO_READER', 'The simulated reader has index 0.');
  const name = `${descriptors.manufacturer ?? ''} ${descriptors.product ?? ''}`;
  return isNamed(name, selector.serial ?? '') ? {} : selector;
}

/** Calls `open` with the selector, and if no reader in the capture has that serial number, by name. */
export async function inCapture<T>(
  selector: Selector,
  open: (which: Selector) => Promise<T>,
): Promise<T> {
  try {
    return await open(selector);
  } catch (error) {
    if (!(error instanceof CcidError) || error.code !== 'NO_READER') throw error;
    // The refusal lists the capture's readers, each after its index.
    const listed = [...error.message.matchAll(/^ {2}(\d+) {2}\S+ (.*) at \S+$/gm)];
    const text = selector.serial ?? '';
    const [only, another] = listed.filter(
      ([, , name = '']) => isNamed(name, text) || isNamed(text, name),
    );
    if (!only || another) throw error;
    return open({ index: Number(only[1]) });
  }
}
