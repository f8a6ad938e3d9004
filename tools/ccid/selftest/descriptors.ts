/** The reader's USB descriptors as they are, which say more than `ReaderInfo` does. */
import { readFileSync } from 'node:fs';
import type { ReaderInfo, UsbDevice } from '../../../lib/index';

export const SYSFS = '/sys/bus/usb/devices';

const [INTERFACE, ENDPOINT] = [4, 5];
const [BULK, INTERRUPT] = [2, 3];

/** The device descriptor, and then the configuration. No string is among them. */
export function descriptorsOf(device: UsbDevice | undefined, { path = '' }: ReaderInfo): Buffer {
  if (!device) return readFileSync(`${SYSFS}/${path}/descriptors`);
  return Buffer.concat([device.descriptors.device, device.descriptors.configuration]);
}

export interface PacketSizes {
  out?: number;
  in?: number;
  interrupt?: number;
}

export function packetSizesOf(descriptors: Buffer, interfaceNumber: number): PacketSizes {
  const sizes: PacketSizes = {};
  let current: number | undefined;
  for (let rest = descriptors; rest.length >= 6; rest = rest.subarray(rest[0] || rest.length)) {
    const [, type, first = 0, attributes = 0] = rest;
    if (type === INTERFACE) current = first;
    if (type !== ENDPOINT || current !== interfaceNumber) continue;
    const size = rest.readUInt16LE(4) & 0x7ff;
    if ((attributes & 3) === BULK) sizes[first & 0x80 ? 'in' : 'out'] ??= size;
    if ((attributes & 3) === INTERRUPT) sizes.interrupt ??= size;
  }
  return sizes;
}
