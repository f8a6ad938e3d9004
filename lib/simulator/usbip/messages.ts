/** USB/IP on the wire, as the Linux kernel defines it. Big-endian, but for the setup packet. */
import { Parser } from 'binary-parser';
import { EMPTY } from '../../bytes';
import { frequentLayout } from '../../layout';
import { type Interface, parseConfiguration, parseDeviceDescriptor } from '../../usb/descriptors';
import type { ControlSetup, UsbDescriptors } from '../../usb/device';
import { setupPacket } from '../../usb/setup';

export const VERSION = 0x0111;

/** A reply's code is its request's without the top bit. */
export const Operation = { REQ_IMPORT: 0x8003, REQ_DEVLIST: 0x8005 } as const;
export const OperationStatus = { ok: 0, busy: 2, deviceError: 3, noDevice: 4 } as const;
export const UrbCommand = { SUBMIT: 1, UNLINK: 2, RET_SUBMIT: 3, RET_UNLINK: 4 } as const;

/** Linux's negated errno values, whatever system the server runs on. */
export const UrbStatus = { ok: 0, stall: -32, protocol: -71, unlinked: -104, short: -121 } as const;

export const URB_SHORT_NOT_OK = 0x01;
export const OPERATION_LENGTH = 8;
export const BUS_ID_LENGTH = 32;
export const URB_LENGTH = 48;

const PATH_LENGTH = 256;
const DEVICE_LENGTH = 312;
const Speed = { full: 2, high: 3 } as const;

export interface OperationHeader {
  version: number;
  code: number;
}

/** USBIP_CMD_SUBMIT and USBIP_CMD_UNLINK. */
export interface UrbHeader {
  command: number;
  seqnum: number;
  /** 1 is IN. */
  direction: number;
  ep: number;
  /** transfer_flags; in an unlink, the seqnum of its target. */
  argument: number;
  transferLength: number;
  numberOfPackets: number;
  setup: ControlSetup;
}

const operation = new Parser().uint16be('version').uint16be('code').seek(4);

const urb = frequentLayout()
  .uint32be('command')
  .uint32be('seqnum')
  .seek(4)
  .uint32be('direction')
  .uint32be('ep')
  .uint32be('argument')
  .uint32be('transferLength')
  .seek(4)
  .int32be('numberOfPackets')
  .seek(4)
  .nest('setup', { type: setupPacket });

export function parseOperation(bytes: Buffer): OperationHeader {
  return operation.parse(bytes) as OperationHeader;
}

export function parseBusId(bytes: Buffer): string {
  return bytes.toString('latin1').split('\0', 1).join('');
}

export function parseUrb(bytes: Buffer): UrbHeader {
  return urb.parse(bytes) as UrbHeader;
}

export function encodeOperationReply(
  request: number,
  status: number,
  body: Buffer = EMPTY,
): Buffer {
  const head = Buffer.alloc(OPERATION_LENGTH);
  head.writeUInt16BE(VERSION, 0);
  head.writeUInt16BE(request & 0x7fff, 2);
  head.writeUInt32BE(status, 4);
  return Buffer.concat([head, body]);
}

/** `actualLength` counts the bytes moved either way; `data` is what came in. */
export function encodeUrbReply(
  command: number,
  seqnum: number,
  status: number,
  actualLength = 0,
  data: Buffer = EMPTY,
): Buffer {
  const bytes = Buffer.allocUnsafe(URB_LENGTH + data.length).fill(0, 0, URB_LENGTH);
  bytes.writeUInt32BE(command, 0);
  bytes.writeUInt32BE(seqnum, 4);
  bytes.writeInt32BE(status, 20);
  bytes.writeUInt32BE(actualLength, 24);
  bytes.set(data, URB_LENGTH);
  return bytes;
}

export function busIdOf(index: number): string {
  return `1-${index + 1}`;
}

export function interfacesOf({ configuration }: UsbDescriptors): Interface[] {
  return parseConfiguration(configuration).interfaces.filter((i) => i.bAlternateSetting === 0);
}

/** The record that both the device list and the import reply carry. */
export function encodeDevice(descriptors: UsbDescriptors, index: number): Buffer {
  const device = parseDeviceDescriptor(descriptors.device);
  const interfaces = interfacesOf(descriptors);
  const fast = interfaces.some((i) => i.endpoints.some((e) => e.wMaxPacketSize > 64));
  const bytes = Buffer.alloc(DEVICE_LENGTH);
  bytes.write(`/usb-ccid/${busIdOf(index)}`);
  bytes.write(busIdOf(index), PATH_LENGTH);
  let at = PATH_LENGTH + BUS_ID_LENGTH;
  const [busnum, devnum] = [1, index + 2];
  for (const value of [busnum, devnum, fast ? Speed.high : Speed.full])
    at = bytes.writeUInt32BE(value, at);
  for (const value of [device.idVendor, device.idProduct, device.bcdDevice])
    at = bytes.writeUInt16BE(value, at);
  const { bConfigurationValue } = parseConfiguration(descriptors.configuration);
  const classes = [device.bDeviceClass, device.bDeviceSubClass, device.bDeviceProtocol];
  bytes.set([...classes, bConfigurationValue, device.bNumConfigurations, interfaces.length], at);
  return bytes;
}

export function encodeDeviceList(
  devices: { descriptors: UsbDescriptors; index: number }[],
): Buffer {
  const count = Buffer.alloc(4);
  count.writeUInt32BE(devices.length);
  const records = devices.flatMap(({ descriptors, index }) => [
    encodeDevice(descriptors, index),
    ...interfacesOf(descriptors).map((i) =>
      Buffer.of(i.bInterfaceClass, i.bInterfaceSubClass, i.bInterfaceProtocol, 0),
    ),
  ]);
  return Buffer.concat([count, ...records]);
}
