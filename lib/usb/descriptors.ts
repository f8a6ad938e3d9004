/** The standard descriptors: USB 2.0, section 9.6. */
import { Parser } from 'binary-parser';
import { EMPTY } from '../bytes';
import { CcidError } from '../errors';

export const DescriptorType = {
  device: 1,
  configuration: 2,
  string: 3,
  interface: 4,
  endpoint: 5,
} as const;

export const TransferType = { control: 0, isochronous: 1, bulk: 2, interrupt: 3 } as const;

/** Set in bEndpointAddress and bmRequestType when data flows to the host. */
export const DIRECTION_IN = 0x80;

export interface DeviceDescriptor {
  bcdUSB: number;
  bDeviceClass: number;
  bDeviceSubClass: number;
  bDeviceProtocol: number;
  bMaxPacketSize0: number;
  idVendor: number;
  idProduct: number;
  bcdDevice: number;
  iManufacturer: number;
  iProduct: number;
  iSerialNumber: number;
  bNumConfigurations: number;
}

export interface Endpoint {
  bEndpointAddress: number;
  bmAttributes: number;
  wMaxPacketSize: number;
  bInterval: number;
  /** Class-specific descriptors that follow this one. */
  extra: Buffer;
}

export interface Interface {
  bInterfaceNumber: number;
  bAlternateSetting: number;
  bInterfaceClass: number;
  bInterfaceSubClass: number;
  bInterfaceProtocol: number;
  iInterface: number;
  /** Class-specific descriptors between this one and the first endpoint. */
  extra: Buffer;
  endpoints: Endpoint[];
}

export interface Configuration {
  bConfigurationValue: number;
  iConfiguration: number;
  bmAttributes: number;
  bMaxPower: number;
  /** Every alternate setting of every interface. */
  interfaces: Interface[];
}

export const DEVICE_LENGTH = 18;
const CONFIGURATION_LENGTH = 9;
const INTERFACE_LENGTH = 9;
const ENDPOINT_LENGTH = 7;
const INTERFACE_ASSOCIATION = 0x0b;

const device = new Parser()
  .seek(2)
  .uint16le('bcdUSB')
  .uint8('bDeviceClass')
  .uint8('bDeviceSubClass')
  .uint8('bDeviceProtocol')
  .uint8('bMaxPacketSize0')
  .uint16le('idVendor')
  .uint16le('idProduct')
  .uint16le('bcdDevice')
  .uint8('iManufacturer')
  .uint8('iProduct')
  .uint8('iSerialNumber')
  .uint8('bNumConfigurations');

const configuration = new Parser()
  .seek(5)
  .uint8('bConfigurationValue')
  .uint8('iConfiguration')
  .uint8('bmAttributes')
  .uint8('bMaxPower');

const setting = new Parser()
  .seek(2)
  .uint8('bInterfaceNumber')
  .uint8('bAlternateSetting')
  .seek(1)
  .uint8('bInterfaceClass')
  .uint8('bInterfaceSubClass')
  .uint8('bInterfaceProtocol')
  .uint8('iInterface');

const endpoint = new Parser()
  .seek(2)
  .uint8('bEndpointAddress')
  .uint8('bmAttributes')
  .uint16le('wMaxPacketSize')
  .uint8('bInterval');

function expect(bytes: Buffer, name: keyof typeof DescriptorType, length: number): Buffer {
  if (bytes.length >= length && bytes[1] === DescriptorType[name]) return bytes;
  throw new CcidError(
    'INVALID_DESCRIPTOR',
    `The USB ${name} descriptor is cut short or of another type`,
  );
}

export function parseDeviceDescriptor(bytes: Buffer): DeviceDescriptor {
  return device.parse(expect(bytes, 'device', DEVICE_LENGTH)) as DeviceDescriptor;
}

export function encodeDeviceDescriptor(d: DeviceDescriptor): Buffer {
  return Buffer.from([
    ...[DEVICE_LENGTH, DescriptorType.device, ...word(d.bcdUSB)],
    ...[d.bDeviceClass, d.bDeviceSubClass, d.bDeviceProtocol, d.bMaxPacketSize0],
    ...[...word(d.idVendor), ...word(d.idProduct), ...word(d.bcdDevice)],
    ...[d.iManufacturer, d.iProduct, d.iSerialNumber, d.bNumConfigurations],
  ]);
}

/** Walks a configuration. Like the kernel, it keeps what precedes a descriptor that is cut short. */
export function parseConfiguration(bytes: Buffer): Configuration {
  const head = configuration.parse(
    expect(bytes, 'configuration', CONFIGURATION_LENGTH),
  ) as Configuration;
  const interfaces: Interface[] = [];
  let owner: Interface | Endpoint | undefined;
  for (let at = CONFIGURATION_LENGTH; at < bytes.length;) {
    const length = bytes.readUInt8(at);
    if (length < 2 || at + length > bytes.length) break;
    const next = bytes.subarray(at, (at += length));
    if (next[1] === DescriptorType.interface) {
      const fields = setting.parse(expect(next, 'interface', INTERFACE_LENGTH)) as Interface;
      interfaces.push((owner = { ...fields, extra: EMPTY, endpoints: [] }));
    } else if (next[1] === DescriptorType.endpoint) {
      const fields = endpoint.parse(expect(next, 'endpoint', ENDPOINT_LENGTH)) as Endpoint;
      owner = { ...fields, extra: EMPTY };
      interfaces.at(-1)?.endpoints.push(owner);
    } else if (owner && next[1] !== INTERFACE_ASSOCIATION) {
      owner.extra = Buffer.concat([owner.extra, next]);
    }
  }
  return { ...head, interfaces };
}

export function encodeConfiguration(c: Configuration): Buffer {
  const body = c.interfaces.flatMap((i) => [
    ...[INTERFACE_LENGTH, DescriptorType.interface, i.bInterfaceNumber, i.bAlternateSetting],
    ...[i.endpoints.length, i.bInterfaceClass, i.bInterfaceSubClass, i.bInterfaceProtocol],
    ...[i.iInterface, ...i.extra],
    ...i.endpoints.flatMap((e) => [
      ...[ENDPOINT_LENGTH, DescriptorType.endpoint, e.bEndpointAddress, e.bmAttributes],
      ...[...word(e.wMaxPacketSize), e.bInterval, ...e.extra],
    ]),
  ]);
  const bNumInterfaces = new Set(c.interfaces.map((i) => i.bInterfaceNumber)).size;
  return Buffer.from([
    ...[CONFIGURATION_LENGTH, DescriptorType.configuration],
    ...word(CONFIGURATION_LENGTH + body.length),
    ...[bNumInterfaces, c.bConfigurationValue, c.iConfiguration, c.bmAttributes, c.bMaxPower],
    ...body,
  ]);
}

/** A string descriptor, cut to the 126 UTF-16 units that one can hold. */
export function encodeStringDescriptor(text: string): Buffer {
  const units = Buffer.from(text.slice(0, 126), 'utf16le');
  return Buffer.concat([Buffer.from([units.length + 2, DescriptorType.string]), units]);
}

export function parseStringDescriptor(bytes: Buffer): string {
  return expect(bytes, 'string', 2).toString('utf16le', 2, bytes[0]);
}

/** `072f:90d2`, as lsusb prints it. */
export function formatUsbId(vendorId: number, productId: number): string {
  return [vendorId, productId].map((id) => id.toString(16).padStart(4, '0')).join(':');
}

function word(value: number): number[] {
  return [value & 0xff, value >> 8];
}
