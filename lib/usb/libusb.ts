/** This thread's libusb context, loaded on first use. */
import { CcidError } from '../errors';
import { parseDeviceDescriptor } from './descriptors';
import type { UsbDevice } from './device';
import { type Libusb, LibusbDevice } from './libusb-device';
import { loadFailure } from './libusb-errors';
import type { UsbEntry } from './sysfs';

function load(): Libusb {
  let libusb: Libusb;
  try {
    // The binding alone: the package's JavaScript layers take longer to load than all of the driver.
    libusb = require('usb/dist/usb/bindings.js') as Libusb;
  } catch (error) {
    throw loadFailure(error);
  }
  if (libusb.INIT_ERROR) {
    throw new CcidError(
      'USB_UNAVAILABLE',
      `libusb could not start (error ${libusb.INIT_ERROR}). It needs /sys, and a netlink socket: allow AF_NETLINK in the service's sandbox.`,
    );
  }
  return libusb;
}

/** Opens a device; nothing if libusb has not heard of it. */
export function openInThisThread(entry: UsbEntry): UsbDevice | undefined {
  const libusb = load();
  const { idVendor, idProduct } = parseDeviceDescriptor(entry.descriptors.device);
  // A stale list may hold a departed device whose address has been given out again.
  const device = libusb
    .getDeviceList()
    .find(
      ({ busNumber, deviceAddress, deviceDescriptor: known }) =>
        busNumber === entry.bus &&
        deviceAddress === entry.address &&
        known.idVendor === idVendor &&
        known.idProduct === idProduct,
    );
  return device && new LibusbDevice(libusb, device, entry);
}
