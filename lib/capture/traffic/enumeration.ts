/** The standard requests by which a host learns a device's descriptors: USB 2.0, section 9.4. */
import { EMPTY } from '../../bytes';
import {
  DescriptorType,
  DIRECTION_IN,
  encodeStringDescriptor,
  parseConfiguration,
  parseDeviceDescriptor,
} from '../../usb/descriptors';
import type { ControlSetup, UsbDescriptors } from '../../usb/device';

export const StandardRequest = {
  CLEAR_FEATURE: 1,
  SET_ADDRESS: 5,
  GET_DESCRIPTOR: 6,
  SET_CONFIGURATION: 9,
} as const;

const US_ENGLISH = 0x0409;

export function standardRequest(bmRequestType: number, bRequest: number, wValue = 0): ControlSetup {
  return { bmRequestType, bRequest, wValue, wIndex: 0, wLength: 0 };
}

/** The transfers of an enumeration that would have found these descriptors. */
export function enumerationOf(descriptors: UsbDescriptors): [ControlSetup, Buffer][] {
  const get = (type: number, index: number, data: Buffer): [ControlSetup, Buffer] => [
    {
      ...standardRequest(DIRECTION_IN, StandardRequest.GET_DESCRIPTOR, (type << 8) | index),
      wIndex: index === 0 ? 0 : US_ENGLISH,
      wLength: data.length,
    },
    data,
  ];
  const { iManufacturer, iProduct, iSerialNumber } = parseDeviceDescriptor(descriptors.device);
  const strings = [
    [0, String.fromCharCode(US_ENGLISH)],
    [iManufacturer || undefined, descriptors.manufacturer],
    [iProduct || undefined, descriptors.product],
    [iSerialNumber || undefined, descriptors.serial],
  ] as const;
  const { bConfigurationValue } = parseConfiguration(descriptors.configuration);
  return [
    get(DescriptorType.device, 0, descriptors.device),
    get(DescriptorType.configuration, 0, descriptors.configuration),
    ...strings.flatMap(([index, text]) =>
      index === undefined || text === undefined
        ? []
        : [get(DescriptorType.string, index, encodeStringDescriptor(text))],
    ),
    [standardRequest(0, StandardRequest.SET_CONFIGURATION, bConfigurationValue), EMPTY],
  ];
}
