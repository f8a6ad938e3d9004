/** Endpoint 0: the standard requests of USB 2.0, section 9.4, which a UsbDevice never sees. */
import { EMPTY } from '../../bytes';
import {
  DescriptorType,
  DIRECTION_IN,
  encodeStringDescriptor,
  parseConfiguration,
  parseDeviceDescriptor,
} from '../../usb/descriptors';
import type { ControlSetup, UsbDescriptors, UsbDevice } from '../../usb/device';
import { stalled } from '../core/endpoint';

const Request = {
  GET_STATUS: 0,
  CLEAR_FEATURE: 1,
  SET_ADDRESS: 5,
  GET_DESCRIPTOR: 6,
  GET_CONFIGURATION: 8,
  SET_CONFIGURATION: 9,
  GET_INTERFACE: 10,
  SET_INTERFACE: 11,
} as const;

const TYPE_MASK = 0x60;
const TO_ENDPOINT = 0x02;
const US_ENGLISH = '\u0409';

function stringOf(descriptors: UsbDescriptors, index: number): string | undefined {
  const { iManufacturer, iProduct, iSerialNumber } = parseDeviceDescriptor(descriptors.device);
  if (index === 0) return US_ENGLISH;
  if (index === iManufacturer) return descriptors.manufacturer;
  if (index === iProduct) return descriptors.product;
  return index === iSerialNumber ? descriptors.serial : undefined;
}

function descriptorOf(
  descriptors: UsbDescriptors,
  type: number,
  index: number,
): Buffer | undefined {
  if (type === DescriptorType.device) return descriptors.device;
  if (type === DescriptorType.configuration && index === 0) return descriptors.configuration;
  const text = type === DescriptorType.string ? stringOf(descriptors, index) : undefined;
  return text === undefined ? undefined : encodeStringDescriptor(text);
}

/** Undefined is a stall. */
async function standard(device: UsbDevice, setup: ControlSetup): Promise<Buffer | undefined> {
  const { bmRequestType, bRequest, wValue, wIndex } = setup;
  switch (bRequest) {
    case Request.GET_DESCRIPTOR:
      return descriptorOf(device.descriptors, wValue >> 8, wValue & 0xff);
    case Request.GET_STATUS:
      return Buffer.alloc(2);
    case Request.GET_CONFIGURATION:
      return Buffer.of(parseConfiguration(device.descriptors.configuration).bConfigurationValue);
    case Request.GET_INTERFACE:
      return Buffer.alloc(1);
    case Request.SET_ADDRESS:
    case Request.SET_CONFIGURATION:
      return EMPTY;
    case Request.SET_INTERFACE:
      return wValue === 0 ? EMPTY : undefined;
    case Request.CLEAR_FEATURE:
      if (bmRequestType === TO_ENDPOINT) await device.clearHalt(wIndex);
      return EMPTY;
    default:
      return undefined;
  }
}

/** Runs any control transfer; resolves to at most wLength bytes. */
export async function control(device: UsbDevice, setup: ControlSetup): Promise<Buffer> {
  const { bmRequestType, wLength } = setup;
  // The seam has no control transfer that carries data to the device.
  if (!(bmRequestType & DIRECTION_IN) && wLength > 0) throw stalled();
  const data = await (bmRequestType & TYPE_MASK ? device.control(setup) : standard(device, setup));
  if (!data) throw stalled();
  return data.subarray(0, wLength);
}
