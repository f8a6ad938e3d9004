/** The binary header of Linux's usbmon: `struct usbmon_packet` in the kernel's usbmon.rst. */
import { EMPTY } from '../../bytes';
import { TransferType } from '../../usb/descriptors';
import { encodeSetup, parseSetup } from '../../usb/setup';
import { type ByteOrder, eitherOrder, type Urb } from './urb';

export const USBMON_LENGTH = 48;
export const USBMON_MMAPPED_LENGTH = 64;

/** By xfer_type, which usbmon and USBPcap number alike, but not as USB does. */
export const TRANSFER_TYPES: readonly number[] = [
  TransferType.isochronous,
  TransferType.interrupt,
  TransferType.control,
  TransferType.bulk,
];

const SUBMISSION = 0x53; // 'S'
const COMPLETION = 0x43; // 'C'
const SETUP_OFFSET = 40;

interface Header {
  id_a: number;
  id_b: number;
  type: number;
  xfer_type: number;
  epnum: number;
  devnum: number;
  busnum: number;
  flag_setup: number;
  status: number;
  length: number;
}

const header = eitherOrder((parser) =>
  parser
    .uint32('id_a')
    .uint32('id_b')
    .uint8('type')
    .uint8('xfer_type')
    .uint8('epnum')
    .uint8('devnum')
    .uint16('busnum')
    .uint8('flag_setup')
    .seek(13)
    .int32('status')
    .uint32('length'),
);

export function parseUsbmon(bytes: Buffer, order: ByteOrder, headerLength: number): Urb {
  const h = header[order].parse(bytes) as Header;
  return {
    id: h.id_a ^ h.id_b,
    // The third type, a failed submission, ends a transfer too.
    completion: h.type !== SUBMISSION,
    transferType: TRANSFER_TYPES[h.xfer_type] ?? TransferType.isochronous,
    bus: h.busnum,
    address: h.devnum,
    endpoint: h.epnum,
    status: h.status,
    setup: h.flag_setup === 0 ? parseSetup(bytes.subarray(SETUP_OFFSET)) : undefined,
    length: h.length,
    data:
      bytes.length > headerLength ? bytes.subarray(headerLength, headerLength + h.length) : EMPTY,
  };
}

/** The 64-byte header, little-endian, and the data. `time` is in microseconds. */
export function encodeUsbmon(urb: Urb, time: number): Buffer {
  const bytes = Buffer.alloc(USBMON_MMAPPED_LENGTH + urb.data.length);
  bytes.writeInt32LE(urb.id, 0);
  bytes[8] = urb.completion ? COMPLETION : SUBMISSION;
  bytes[9] = TRANSFER_TYPES.indexOf(urb.transferType);
  bytes[10] = urb.endpoint;
  bytes[11] = urb.address;
  bytes.writeUInt16LE(urb.bus, 12);
  if (!urb.setup) bytes.write('-', 14);
  if (urb.data.length === 0) bytes.write(urb.completion ? '>' : '<', 15);
  bytes.writeUIntLE(Math.floor(time / 1e6), 16, 6);
  bytes.writeInt32LE(time % 1e6, 24);
  bytes.writeInt32LE(urb.status, 28);
  bytes.writeUInt32LE(urb.length, 32);
  bytes.writeUInt32LE(urb.data.length, 36);
  if (urb.setup) bytes.set(encodeSetup(urb.setup), SETUP_OFFSET);
  bytes.set(urb.data, USBMON_MMAPPED_LENGTH);
  return bytes;
}
