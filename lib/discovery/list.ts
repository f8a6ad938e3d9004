/** Which readers there are. */
import { checkOptions } from '../arguments';
import { printable } from '../bytes';
import { findCcidInterfaces } from '../ccid/interfaces';
import { CcidError, hasCode } from '../errors';
import { formatUsbId, parseDeviceDescriptor } from '../usb/descriptors';
import type { UsbDescriptors, UsbDevice } from '../usb/device';
import { deviceNode, listLocations, readEntry, type UsbEntry } from '../usb/sysfs';
import { checkFilter, FILTER_KEYS, matches, type ReaderFilter } from './filter';
import { profileOf, slotCountOf, type SlotProfile } from './profile';
import type { Quirk } from './quirk';
import { quirkOf } from './quirk-table';
import type { ReaderInfo } from './reader-info';

export function isListed(source: UsbEntry | UsbDevice): source is UsbEntry {
  return !('claim' in source);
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

export async function scan(quirks: readonly Quirk[] | undefined): Promise<SlotProfile[]> {
  const locations = listLocations().sort((a, b) => (a.path < b.path ? -1 : 1));
  const entries = await Promise.all(locations.map((location) => readEntry(location)));
  return entries.flatMap((entry) => (entry ? slotsOf(entry, quirks) : []));
}

export function slotsOf(
  source: UsbEntry | UsbDevice,
  quirks: readonly Quirk[] | undefined,
): SlotProfile[] {
  try {
    return describe(source, quirks);
  } catch (error) {
    // Some other broken device on the bus is no reason to hide the readers.
    if (isListed(source) && hasCode(error, 'INVALID_DESCRIPTOR')) return [];
    throw error;
  }
}

function describe(
  source: UsbEntry | UsbDevice,
  quirks: readonly Quirk[] | undefined,
): SlotProfile[] {
  const { descriptors } = source;
  const device = parseDeviceDescriptor(descriptors.device);
  const quirk = quirkOf(device, quirks);
  const identity = {
    name: printable(
      quirk.name ?? nameOf(descriptors) ?? formatUsbId(device.idVendor, device.idProduct),
    ),
    vendorId: device.idVendor,
    productId: device.idProduct,
    serial: descriptors.serial,
    ...(isListed(source) && { path: source.path, deviceNode: deviceNode(source) }),
  };
  const slots: SlotProfile[] = [];
  for (const ccid of findCcidInterfaces(
    descriptors.configuration,
    quirk.ccid ?? !isListed(source),
  )) {
    const { descriptor, bInterfaceNumber: interfaceNumber } = ccid;
    for (let bSlot = 0; bSlot < slotCountOf(ccid, quirk); bSlot++) {
      const info = { ...identity, slot: slots.length, interfaceNumber, descriptor };
      slots.push(profileOf({ info, source, ccid, bSlot, quirk }));
    }
  }
  return slots;
}

function nameOf({ manufacturer = '', product }: UsbDescriptors): string | undefined {
  if (!product) return undefined;
  return product.toLowerCase().startsWith(manufacturer.toLowerCase())
    ? product
    : `${manufacturer} ${product}`;
}
