/** Opens a device that the kernel lists, with or without udev. */
import { accessSync, constants, existsSync } from 'node:fs';
import { delay } from '../clock';
import { CcidError } from '../errors';
import type { UsbDevice } from './device';
import { openInThisThread } from './libusb';
import { accessDenied, readerRemoved } from './libusb-errors';
import { deviceNode, isPluggedIn, type UsbEntry } from './sysfs';

/** udevd tells libusb of a new device a moment after the kernel lists it. */
const UDEV_SOCKET = '/run/udev/control';
const UDEV_WAIT_MS = 500;
const UDEV_POLL_MS = 25;

export async function openUsbDevice(entry: UsbEntry): Promise<UsbDevice> {
  checkNode(entry);
  for (let waited = 0; waited <= UDEV_WAIT_MS; waited += UDEV_POLL_MS) {
    const device = openInThisThread(entry);
    if (device) return device;
    if (!existsSync(UDEV_SOCKET)) break;
    await delay(UDEV_POLL_MS);
  }
  const { openInWorker } = require('./worker-device') as typeof import('./worker-device');
  return openInWorker(entry);
}

/** libusb reports a missing node as a missing device, which would send the user the wrong way. */
function checkNode(entry: UsbEntry): void {
  const node = deviceNode(entry);
  try {
    accessSync(node, constants.R_OK | constants.W_OK);
  } catch (error) {
    if (!isPluggedIn(entry)) throw readerRemoved(error);
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw accessDenied(entry, error);
    throw new CcidError(
      'USB_UNAVAILABLE',
      `The kernel has the reader, but ${node} does not exist. In a container, mount all of /dev/bus/usb; under systemd, turn PrivateDevices off.`,
      { cause: error },
    );
  }
}
