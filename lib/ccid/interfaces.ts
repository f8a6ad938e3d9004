/** Finds the CCID interfaces in a USB configuration. */
import {
  DIRECTION_IN,
  type Endpoint,
  type Interface,
  parseConfiguration,
  TransferType,
} from '../usb/descriptors';
import { CLASS_DESCRIPTOR_LENGTH, type ClassDescriptor, parseClassDescriptor } from './descriptor';

export const SMART_CARD_CLASS = 0x0b;

/** The classes under which readers from before the standard present the same interface. */
const STAND_IN_CLASSES = [0x00, 0xff];

export interface CcidInterface {
  bInterfaceNumber: number;
  bInterfaceClass: number;
  /** 0 for CCID; 1 and 2 for ICCD versions A and B. */
  bInterfaceProtocol: number;
  descriptor: ClassDescriptor;
  bulkOut?: Endpoint;
  bulkIn?: Endpoint;
  interruptIn?: Endpoint;
}

/**
 * The interfaces that have a class descriptor, in order. Those of class 00h or FFh count only for a
 * `knownReader`, because any device may happen to have 54 bytes of its own there.
 */
export function findCcidInterfaces(configuration: Buffer, knownReader: boolean): CcidInterface[] {
  const classes = knownReader ? [SMART_CARD_CLASS, ...STAND_IN_CLASSES] : [SMART_CARD_CLASS];
  return parseConfiguration(configuration).interfaces.flatMap((setting) => {
    const { bInterfaceNumber, bInterfaceClass, bInterfaceProtocol, endpoints } = setting;
    const descriptor = classDescriptorOf(setting);
    if (!descriptor || setting.bAlternateSetting !== 0 || !classes.includes(bInterfaceClass))
      return [];
    const find = (type: number, direction: number): Endpoint | undefined =>
      endpoints.find(
        (e) => (e.bmAttributes & 3) === type && (e.bEndpointAddress & DIRECTION_IN) === direction,
      );
    return {
      bInterfaceNumber,
      bInterfaceClass,
      bInterfaceProtocol,
      descriptor: parseClassDescriptor(descriptor),
      bulkOut: find(TransferType.bulk, 0),
      bulkIn: find(TransferType.bulk, DIRECTION_IN),
      interruptIn: find(TransferType.interrupt, DIRECTION_IN),
    };
  });
}

/** It belongs after the interface; readers built to a draft put it after the last endpoint. */
function classDescriptorOf({ extra, endpoints }: Interface): Buffer | undefined {
  return [extra, endpoints.at(-1)?.extra].find(
    (bytes) => bytes?.length === CLASS_DESCRIPTOR_LENGTH,
  );
}
