/** libusb's failures in the driver's terms, each with its remedy. */
import { printable } from '../bytes';
import { CcidError, messageOf } from '../errors';
import { formatUsbId, parseDeviceDescriptor } from './descriptors';
import { deviceNode, type UsbEntry } from './sysfs';

/** `usb` puts both of libusb's numberings in `errno`: calls are negative, completions positive. */
export const Errno = {
  access: -3,
  noDevice: -4,
  busy: -6,
  cancelled: 3,
  stall: 4,
  gone: 5,
} as const;

export function errnoOf(error: unknown): number | undefined {
  return (error as { errno?: number } | undefined)?.errno;
}

export function readerRemoved(cause?: unknown): CcidError {
  return new CcidError(
    'READER_REMOVED',
    'The reader was unplugged. Open it again once it is back.',
    { cause },
  );
}

export function accessDenied(entry: UsbEntry, cause: unknown): CcidError {
  const { idVendor, idProduct } = parseDeviceDescriptor(entry.descriptors.device);
  return new CcidError(
    'ACCESS_DENIED',
    `No permission to read and write ${deviceNode(entry)} (reader ${formatUsbId(idVendor, idProduct)}). Add a udev rule for it, or in a container allow the device; 'ccid doctor' prints the rule.`,
    { cause },
  );
}

export function notAuthorised({ path }: UsbEntry): CcidError {
  return new CcidError(
    'ACCESS_DENIED',
    `The kernel has not authorised the reader at ${path}, as happens under USBGuard. 'ccid doctor' says how to allow it.`,
  );
}

export function translate(error: unknown, entry: UsbEntry): CcidError {
  switch (errnoOf(error)) {
    case Errno.noDevice:
    case Errno.gone:
      return readerRemoved(error);
    case Errno.access:
      return accessDenied(entry, error);
    case Errno.busy:
      return new CcidError(
        'READER_BUSY',
        `Another program holds the reader at ${entry.path}, most likely pcscd or scdaemon. Stop it ('systemctl stop pcscd.socket pcscd', 'gpgconf --kill scdaemon'); 'ccid doctor' names it.`,
        { cause: error },
      );
    default:
      return new CcidError(
        'USB_ERROR',
        `USB failed with ${messageOf(error)}. If this persists, check the cable and the hub.`,
        { cause: error },
      );
  }
}

/** In an application's bundle this module is in none of our files, and in an ES module has no `__filename`. */
function isBundled(): boolean {
  return (
    typeof __filename !== 'string' || !/\/lib\/(usb\/libusb-errors|driver)\.[jt]s$/.test(__filename)
  );
}

export function bundled(cause: unknown): CcidError {
  return new CcidError(
    'USB_UNAVAILABLE',
    "usb-ccid cannot reach libusb from inside a bundle. Leave it out of the bundle (for esbuild, '--external:usb-ccid'), and install it beside the bundle.",
    { cause },
  );
}

/** Why `require('usb')` threw. */
export function loadFailure(error: unknown): CcidError {
  const reason = printable(messageOf(error).split('\n', 1).join());
  if (reason.includes('libudev.so')) {
    return new CcidError(
      'NO_LIBUDEV',
      "libusb needs libudev.so.1, which is not installed. Install it: 'apt install libudev1', 'apk add eudev-libs' or 'dnf install systemd-libs'. No udev daemon has to run.",
      { cause: error },
    );
  }
  if (isBundled()) return bundled(error);
  return new CcidError(
    'USB_UNAVAILABLE',
    `The 'usb' package did not load (${reason}). If it is missing, install it again. If its prebuilt binary does not suit this machine, compile it: 'apt install g++ make python3 libudev-dev', then 'npm rebuild usb'.`,
    { cause: error },
  );
}
