/** Gathers a device's descriptors from the GET_DESCRIPTOR requests that a capture happens to hold. */
import { type CcidInterface, findCcidInterfaces } from '../../ccid/interfaces';
import { hasCode } from '../../errors';
import {
  DescriptorType,
  DEVICE_LENGTH,
  type DeviceDescriptor,
  parseDeviceDescriptor,
  parseStringDescriptor,
} from '../../usb/descriptors';
import type { UsbDescriptors } from '../../usb/device';

export class ObservedDescriptors {
  /** Of the first configuration that has any. */
  interfaces: CcidInterface[] = [];
  #device?: Buffer;
  #configuration?: Buffer;
  readonly #strings = new Map<number, string>();

  get device(): DeviceDescriptor | undefined {
    return this.#device && parseDeviceDescriptor(this.#device);
  }

  get strings(): Pick<UsbDescriptors, 'manufacturer' | 'product' | 'serial'> {
    const { iManufacturer = 0, iProduct = 0, iSerialNumber = 0 } = this.device ?? {};
    return {
      manufacturer: this.#strings.get(iManufacturer),
      product: this.#strings.get(iProduct),
      serial: this.#strings.get(iSerialNumber),
    };
  }

  /** All that a driver needs, if the capture has it. */
  get complete(): UsbDescriptors | undefined {
    const [device, configuration] = [this.#device, this.#configuration];
    return device && configuration && { device, configuration, ...this.strings };
  }

  /** Whether this answer to GET_DESCRIPTOR has to be from another device. */
  contradicts(wValue: number, data: Buffer): boolean {
    const isDevice = wValue >> 8 === DescriptorType.device && data.length === DEVICE_LENGTH;
    return isDevice && this.#device?.equals(data) === false;
  }

  /** Whether both could be one device. Strings count only where both are known. */
  resembles(other: ObservedDescriptors): boolean {
    const [mine, theirs] = [this.strings.serial, other.strings.serial];
    const sameSerial = mine === undefined || theirs === undefined || mine === theirs;
    return sameSerial && !(other.#device && this.#device?.equals(other.#device) === false);
  }

  /** Takes an answer to GET_DESCRIPTOR. Hosts first ask for a part; only the whole counts. */
  learn(wValue: number, data: Buffer): void {
    const [type, index] = [wValue >> 8, wValue & 0xff];
    if (data[1] !== type) return;
    if (type === DescriptorType.device && data.length === DEVICE_LENGTH) {
      this.#device = Buffer.from(data);
    } else if (type === DescriptorType.string && index > 0 && data.length === data[0]) {
      this.#strings.set(index, parseStringDescriptor(data));
    } else if (type === DescriptorType.configuration && !this.#configuration) {
      if (data.length >= 4 && data.length === data.readUInt16LE(2)) this.#learnConfiguration(data);
    }
  }

  #learnConfiguration(data: Buffer): void {
    try {
      const configuration = Buffer.from(data);
      this.interfaces = findCcidInterfaces(configuration, true);
      if (this.interfaces.length > 0) this.#configuration = configuration;
    } catch (error) {
      // Some other device's faulty descriptor is no reason to refuse the capture.
      if (!hasCode(error, 'INVALID_DESCRIPTOR')) throw error;
    }
  }
}
