/** Tells the readers of a capture apart, and picks the one that the caller means. */
import { printable } from '../../bytes';
import { CcidError } from '../../errors';
import { formatUsbId } from '../../usb/descriptors';
import { noCcidTraffic } from '../formats/refusals';
import type { ObservedDescriptors } from './observed-descriptors';
import type { ObservedDevice } from './observed-device';
import type { CaptureOptions } from './options';

/** A reader, with a device for each time that it enumerated. */
export interface ObservedReader {
  devices: ObservedDevice[];
  descriptors: ObservedDescriptors;
  /** `072f:2200 ACR122U at 3.5`. */
  name: string;
}

export function chooseReader(devices: ObservedDevice[], options: CaptureOptions): ObservedReader {
  const readers = readersOf(devices.filter((device) => device.isReader));
  if (readers.length === 0) {
    throw devices.find((device) => device.unreadable)?.unreadable ?? noCcidTraffic();
  }
  const matching = readers.filter((reader) => matches(reader.descriptors, options));
  const chosen = matching[options.index ?? 0];
  if (!chosen) {
    throw new CcidError('NO_READER', `No reader in the capture matches. It holds:${list(readers)}`);
  }
  if (matching.length > 1 && options.index === undefined) {
    throw new CcidError(
      'AMBIGUOUS_READER',
      'The capture holds several readers. Choose one by vendorId and productId, serial or index ' +
        `(--reader on the command line):${list(matching)}`,
    );
  }
  const truncated = chosen.devices.find((device) => device.truncated)?.truncated;
  if (truncated) throw truncated;
  return chosen;
}

/** A device is an earlier one come back if it looks the same and enumerated after that fell silent. */
function readersOf(devices: ObservedDevice[]): ObservedReader[] {
  const readers: ObservedReader[] = [];
  for (const device of devices) {
    const earlier = readers.find((reader) => {
      const previous = reader.devices.at(-1) ?? device;
      const isPlausible = reader.descriptors.device !== undefined || previous.bus === device.bus;
      return (
        device.descriptors.complete &&
        isPlausible &&
        previous.last < device.first &&
        reader.descriptors.resembles(device.descriptors)
      );
    });
    const described = { descriptors: device.descriptors, name: nameOf(device) };
    if (earlier) Object.assign(earlier, described).devices.push(device);
    else readers.push({ devices: [device], ...described });
  }
  return readers;
}

function matches({ device, strings }: ObservedDescriptors, options: CaptureOptions): boolean {
  return [
    [options.vendorId, device?.idVendor],
    [options.productId, device?.idProduct],
    [options.serial, strings.serial],
  ].every(([wanted, found]) => wanted === undefined || wanted === found);
}

function nameOf({ descriptors: { device, strings }, bus, address }: ObservedDevice): string {
  const words = [
    device ? formatUsbId(device.idVendor, device.idProduct) : 'an unnamed reader',
    strings.product,
    strings.serial && `(serial ${strings.serial})`,
    `at ${bus}.${address}`,
  ];
  return printable(words.filter(Boolean).join(' '));
}

function list(readers: ObservedReader[]): string {
  return readers.map(({ name }, index) => `\n  ${index}  ${name}`).join('');
}
