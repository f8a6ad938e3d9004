/**
 * The kernel's list of USB devices. Unlike libusb's, it needs neither udev nor permissions, is never
 * stale, and causes no traffic on the bus.
 */
import { readdirSync, readFile, readFileSync } from 'node:fs';
import { DEVICE_LENGTH } from './descriptors';
import type { UsbDescriptors } from './device';

/** Where a device is plugged in. The address changes each time. */
export interface UsbLocation {
  /** The kernel's name for the port, such as `1-2.4`. */
  path: string;
  bus: number;
  address: number;
}

export interface UsbEntry extends UsbLocation {
  descriptors: UsbDescriptors;
}

const ROOT = '/sys/bus/usb/devices';

/** Devices, as opposed to root hubs and interfaces. */
const PORT_NAME = /^(\d+)-[\d.]+$/;

export function deviceNode({ bus, address }: UsbLocation): string {
  return `/dev/bus/usb/${String(bus).padStart(3, '0')}/${String(address).padStart(3, '0')}`;
}

export function isPluggedIn({ path, address }: UsbLocation, root = ROOT): boolean {
  return addressAt(path, root) === address;
}

/** Whether the kernel keeps every driver off an interface, as a policy such as USBGuard's can ask. */
export function isBlocked(
  { path, descriptors }: UsbEntry,
  interfaceNumber: number,
  root = ROOT,
): boolean {
  const bConfigurationValue = descriptors.configuration[5] ?? 1;
  return (
    readIfThere(`${root}/${path}:${bConfigurationValue}.${interfaceNumber}/authorized`)?.trim() ===
    '0'
  );
}

/** Changes whenever any device comes or goes; absent if the kernel does not say. */
export function eventCount(): string | undefined {
  return readIfThere('/sys/kernel/uevent_seqnum');
}

/** Where devices are right now. Cheap enough to poll. */
export function listLocations(root = ROOT): UsbLocation[] {
  let names: string[];
  try {
    names = readdirSync(root);
  } catch {
    return []; // The kernel has no USB.
  }
  return names.flatMap((path) => {
    const bus = PORT_NAME.exec(path)?.[1];
    const address = bus === undefined ? undefined : addressAt(path, root);
    return address === undefined ? [] : { path, bus: Number(bus), address };
  });
}

/**
 * The descriptors of a device; nothing if it has left or is not configured yet. Asynchronous,
 * because the kernel holds some of these files back while it talks to the device.
 */
export async function readEntry(location: UsbLocation, root = ROOT): Promise<UsbEntry | undefined> {
  const read = (name: string): Promise<Buffer | undefined> =>
    new Promise((resolve) =>
      readFile(`${root}/${location.path}/${name}`, (error, bytes) =>
        resolve(error ? undefined : bytes),
      ),
    );
  const text = async (name: string): Promise<string | undefined> =>
    (await read(name))?.toString().trim();
  const [all, active, manufacturer, product, serial] = await Promise.all([
    read('descriptors'),
    text('bConfigurationValue'),
    text('manufacturer'),
    text('product'),
    text('serial'),
  ]);
  const configuration = all && active ? findConfiguration(all, Number(active)) : undefined;
  if (!all || !configuration || !isPluggedIn(location, root)) return undefined;
  const device = all.subarray(0, DEVICE_LENGTH);
  return { ...location, descriptors: { device, configuration, manufacturer, product, serial } };
}

function addressAt(path: string, root: string): number | undefined {
  const text = readIfThere(`${root}/${path}/devnum`);
  return text === undefined ? undefined : Number(text);
}

function readIfThere(file: string): string | undefined {
  try {
    return readFileSync(file, 'utf8');
  } catch {
    return undefined;
  }
}

/** The file has the device descriptor and then every configuration in full. */
function findConfiguration(all: Buffer, bConfigurationValue: number): Buffer | undefined {
  for (let rest = all.subarray(DEVICE_LENGTH); rest.length >= 9;) {
    const wTotalLength = Math.max(rest.readUInt16LE(2), 9);
    if (rest[5] === bConfigurationValue) return rest.subarray(0, wTotalLength);
    rest = rest.subarray(wTotalLength);
  }
  return undefined;
}
