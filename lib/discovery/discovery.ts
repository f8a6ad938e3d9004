/** Which readers there are, and which one the caller means. */
import { checkInteger, checkOptions } from '../arguments';
import { printable } from '../bytes';
import type { ClassDescriptor } from '../ccid/descriptor';
import { type CcidInterface, findCcidInterfaces } from '../ccid/interfaces';
import { CcidError, hasCode } from '../errors';
import { formatUsbId, parseDeviceDescriptor } from '../usb/descriptors';
import type { UsbDescriptors, UsbDevice } from '../usb/device';
import { deviceNode, listLocations, readEntry, type UsbEntry } from '../usb/sysfs';
import { checkQuirks, traitsOf } from './quirk';
import type { Quirk, Traits } from './traits';

/** One slot of a reader. Pass it to `openReader` to open just that one. */
export interface ReaderInfo {
  /** Maker and model, safe to print. */
  name: string;
  /** The USB vendor id. */
  vendorId: number;
  /** The USB product id. */
  productId: number;
  /** The device's serial number, as it gives it: not safe to print. */
  serial?: string;
  /** The USB port, such as `1-2.4`. Absent for a simulated or replayed device. */
  path?: string;
  /** The device file, such as `/dev/bus/usb/001/004`. Absent like `path`. */
  deviceNode?: string;
  /** The slot's number, counted from 0 across all of the device's CCID interfaces. */
  slot: number;
  /** The USB interface that the slot belongs to. */
  interfaceNumber: number;
  /** That interface's class descriptor. */
  descriptor: ClassDescriptor;
  /** Why the driver cannot open it, if it cannot. */
  unsupported?: string;
}

/** Which readers are meant. Each property that is given has to match. */
export interface ReaderFilter {
  /** The USB vendor id. */
  vendorId?: number;
  /** The USB product id. */
  productId?: number;
  /** The USB serial number. */
  serial?: string;
  /** The USB port, which tells identical readers apart. */
  path?: string;
  /** The slot's number. */
  slot?: number;
  /** Rows to add to the quirk table. They override the built-in ones. */
  quirks?: readonly Quirk[];
}

/** A slot with all that is needed to open it. */
export interface Candidate {
  info: ReaderInfo;
  /** A device that the kernel lists, or the caller's own. */
  source: UsbEntry | UsbDevice;
  ccid: CcidInterface;
  bSlot: number;
  traits: Traits;
}

export const FILTER_KEYS = ['vendorId', 'productId', 'serial', 'path', 'slot', 'quirks'];

export function isListed(source: UsbEntry | UsbDevice): source is UsbEntry {
  return !('claim' in source);
}

export function checkFilter(filter: ReaderFilter): void {
  for (const key of ['vendorId', 'productId', 'slot'] as const)
    checkInteger(key, filter[key] ?? 0, 0, 0xffff);
  for (const key of ['serial', 'path'] as const) {
    if (typeof (filter[key] ?? '') !== 'string')
      throw new CcidError('INVALID_ARGUMENT', `${key} must be a string`);
  }
  checkQuirks(filter.quirks ?? []);
}

export function checkDevice(device: unknown): UsbDevice {
  if (typeof (device as Partial<UsbDevice> | null)?.claim === 'function')
    return device as UsbDevice;
  const hint =
    device instanceof Promise ? ': await it first' : ', such as simulate() and replay() give';
  throw new CcidError('INVALID_ARGUMENT', `A device must be a UsbDevice${hint}`);
}

/** Lists the slots of the readers that are plugged in. It opens none, and needs no permissions. */
export async function listReaders(filter: ReaderFilter = {}): Promise<ReaderInfo[]> {
  checkOptions('listReaders', filter, FILTER_KEYS);
  checkFilter(filter);
  return (await scan(filter.quirks))
    .map(({ info }) => info)
    .filter((info) => matches(info, filter));
}

export async function scan(quirks: readonly Quirk[] | undefined): Promise<Candidate[]> {
  const locations = listLocations().sort((a, b) => (a.path < b.path ? -1 : 1));
  const entries = await Promise.all(locations.map((location) => readEntry(location)));
  return entries.flatMap((entry) => (entry ? candidatesOf(entry, quirks) : []));
}

export function candidatesOf(
  source: UsbEntry | UsbDevice,
  quirks: readonly Quirk[] | undefined,
): Candidate[] {
  try {
    return describe(source, quirks);
  } catch (error) {
    // Some other broken device on the bus is no reason to hide the readers.
    if (isListed(source) && hasCode(error, 'INVALID_DESCRIPTOR')) return [];
    throw error;
  }
}

function describe(source: UsbEntry | UsbDevice, quirks: readonly Quirk[] | undefined): Candidate[] {
  const { descriptors } = source;
  const device = parseDeviceDescriptor(descriptors.device);
  const traits = traitsOf(device, quirks);
  const identity = {
    name: printable(
      traits.name ?? nameOf(descriptors) ?? formatUsbId(device.idVendor, device.idProduct),
    ),
    vendorId: device.idVendor,
    productId: device.idProduct,
    serial: descriptors.serial,
    ...(isListed(source) && { path: source.path, deviceNode: deviceNode(source) }),
  };
  const candidates: Candidate[] = [];
  for (const ccid of findCcidInterfaces(
    descriptors.configuration,
    traits.ccid ?? !isListed(source),
  )) {
    const { descriptor, bInterfaceNumber: interfaceNumber } = ccid;
    for (let bSlot = 0; bSlot <= descriptor.bMaxSlotIndex; bSlot++) {
      const info = {
        ...identity,
        slot: candidates.length,
        interfaceNumber,
        descriptor,
        unsupported: obstacle(ccid, traits),
      };
      candidates.push({ info, source, ccid, bSlot, traits });
    }
  }
  return candidates;
}

function nameOf({ manufacturer = '', product }: UsbDescriptors): string | undefined {
  if (!product) return undefined;
  return product.toLowerCase().startsWith(manufacturer.toLowerCase())
    ? product
    : `${manufacturer} ${product}`;
}

function obstacle(
  { bInterfaceProtocol, descriptor, bulkIn, bulkOut }: CcidInterface,
  traits: Traits,
): string | undefined {
  if (bInterfaceProtocol === 1 || bInterfaceProtocol === 2) {
    return `it is an ICCD device (version ${bInterfaceProtocol === 1 ? 'A' : 'B'}), which works by control transfers`;
  }
  if (!bulkIn || !bulkOut) return 'it lacks a bulk endpoint';
  return (traits.level ?? descriptor.level) === 'character'
    ? 'it works at character level'
    : undefined;
}

export function matches(info: ReaderInfo, filter: ReaderFilter): boolean {
  return (['vendorId', 'productId', 'serial', 'path', 'slot'] as const).every(
    (key) => filter[key] === undefined || filter[key] === info[key],
  );
}

/** The one slot that is meant. A guess between two readers could send a PIN to the wrong card. */
export function choose(candidates: Candidate[], filter: ReaderFilter): Candidate {
  const matching = candidates.filter(({ info }) =>
    matches(info, { ...filter, slot: filter.slot ?? 0 }),
  );
  const usable = matching.filter(({ info }) => !info.unsupported);
  if (usable.length > 1) {
    throw new CcidError(
      'AMBIGUOUS_READER',
      `${usable.length} readers match: ${labels(usable)}. Choose one by vendorId and productId, serial or path.`,
    );
  }
  const chosen = usable[0] ?? matching[0];
  if (chosen) return chosen;
  throw new CcidError(
    'NO_READER',
    candidates.length === 0
      ? "No smart card reader was found. Plug one in; 'ccid doctor' looks for what may hide it."
      : `No reader matches. These are there: ${labels(candidates)}.`,
  );
}

function labels(candidates: Candidate[]): string {
  return candidates
    .map(({ info: { name, vendorId, productId, serial, path, slot } }) => {
      const details = [
        formatUsbId(vendorId, productId),
        serial && `serial ${printable(serial)}`,
        path && `path ${path}`,
        `slot ${slot}`,
      ];
      return `${name} (${details.filter(Boolean).join(', ')})`;
    })
    .join('; ');
}
