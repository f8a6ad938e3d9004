/** From the description of a reader to its USB descriptors and abilities. */
import { checkInteger, checkOneOf, checkOptions, checkType } from '../arguments';
import { type Bytes, EMPTY, toBuffer } from '../bytes';
import { parseClassDescriptor } from '../ccid/descriptor';
import { SMART_CARD_CLASS } from '../ccid/interfaces';
import {
  DIRECTION_IN,
  encodeConfiguration,
  encodeDeviceDescriptor,
  type Endpoint,
  type Interface,
  TransferType,
} from '../usb/descriptors';
import type { UsbDescriptors } from '../usb/device';
import { type Abilities, abilitiesOf } from './core/abilities';
import { BULK_PACKET_SIZE } from './core/bulk-pipes';
import { INTERRUPT_PACKET_SIZE } from './core/interface';

/** A reader to simulate. It behaves as its class descriptor says. */
export interface ReaderModel {
  /** The 54 bytes of the CCID class descriptor. An array gives a CCID interface for each. */
  descriptor: Bytes | Bytes[];
  /** idVendor. With the default productId, the default makes 1209:0001, an id kept for tests. */
  vendorId?: number | undefined;
  /** idProduct. */
  productId?: number | undefined;
  /** The device's release number: 0100h unless given. */
  bcdDevice?: number | undefined;
  /** The product string. */
  product?: string | undefined;
  /** The manufacturer string. */
  manufacturer?: string | undefined;
  /** bInterfaceClass: 0Bh unless given. */
  interfaceClass?: number | undefined;
  /** bInterfaceProtocol: 0 unless given. ICCD's 1 and 2 enumerate, but its requests stall. */
  interfaceProtocol?: number | undefined;
  /** False for a reader with no interrupt endpoint, which has to be polled. */
  interrupt?: boolean | undefined;
  /** Puts the class descriptor after the last endpoint, as some early readers do. */
  descriptorAfterEndpoints?: boolean | undefined;
  /** The answer to GET_DATA_RATES, in bit/s. Without it that request stalls. */
  dataRates?: number[] | undefined;
  /** The level at which the reader really works, where its descriptor says otherwise. */
  level?: 'tpdu' | 'short-apdu' | 'extended-apdu' | undefined;
  /** Answers Escape. Undefined refuses the command. */
  escape?: ((data: Buffer) => Bytes | undefined) | undefined;
}

/** A model that has been checked and worked out. */
export interface Blueprint {
  descriptors: UsbDescriptors;
  /** By interface number. */
  interfaces: Abilities[];
  interrupt: boolean;
  /** The answer to GET_DATA_RATES. */
  dataRates: Buffer;
}

const OPTIONS: (keyof ReaderModel)[] = [
  'descriptor',
  'vendorId',
  'productId',
  'bcdDevice',
  'product',
  'manufacturer',
  'interfaceClass',
  'interfaceProtocol',
  'interrupt',
  'descriptorAfterEndpoints',
  'dataRates',
  'level',
  'escape',
];

/** Each takes two of the 15 endpoint numbers. */
const MAX_INTERFACES = 7;

export function endpointsOf(n: number): { bulkOut: number; bulkIn: number; interruptIn: number } {
  const bulk = 2 * n + 1;
  return { bulkOut: bulk, bulkIn: DIRECTION_IN | bulk, interruptIn: DIRECTION_IN | (bulk + 1) };
}

function endpoint(bEndpointAddress: number, type: 'bulk' | 'interrupt'): Endpoint {
  return {
    bEndpointAddress,
    bmAttributes: TransferType[type],
    wMaxPacketSize: type === 'bulk' ? BULK_PACKET_SIZE : INTERRUPT_PACKET_SIZE,
    bInterval: type === 'bulk' ? 0 : 16,
    extra: EMPTY,
  };
}

function interfaceOf(model: ReaderModel, descriptor: Buffer, n: number): Interface {
  const { bulkOut, bulkIn, interruptIn } = endpointsOf(n);
  const endpoints = [endpoint(bulkOut, 'bulk'), endpoint(bulkIn, 'bulk')];
  if (model.interrupt !== false) endpoints.push(endpoint(interruptIn, 'interrupt'));
  const setting: Interface = {
    bInterfaceNumber: n,
    bAlternateSetting: 0,
    bInterfaceClass: checkInteger(
      'interfaceClass',
      model.interfaceClass ?? SMART_CARD_CLASS,
      0,
      255,
    ),
    bInterfaceSubClass: 0,
    bInterfaceProtocol: checkInteger('interfaceProtocol', model.interfaceProtocol ?? 0, 0, 255),
    iInterface: 0,
    extra: EMPTY,
    endpoints,
  };
  const owner = (model.descriptorAfterEndpoints ? endpoints.at(-1) : undefined) ?? setting;
  owner.extra = descriptor;
  return setting;
}

function descriptorsOf(
  model: ReaderModel,
  classDescriptors: Buffer[],
  serial?: string,
): UsbDescriptors {
  const { manufacturer = 'usb-ccid', product = 'Simulated reader' } = model;
  const device = encodeDeviceDescriptor({
    bcdUSB: 0x0110,
    bDeviceClass: 0,
    bDeviceSubClass: 0,
    bDeviceProtocol: 0,
    bMaxPacketSize0: 64,
    idVendor: checkInteger('vendorId', model.vendorId ?? 0x1209, 0, 0xffff),
    idProduct: checkInteger('productId', model.productId ?? 0x0001, 0, 0xffff),
    bcdDevice: checkInteger('bcdDevice', model.bcdDevice ?? 0x0100, 0, 0xffff),
    iManufacturer: 1,
    iProduct: 2,
    iSerialNumber: serial === undefined ? 0 : 3,
    bNumConfigurations: 1,
  });
  const configuration = encodeConfiguration({
    bConfigurationValue: 1,
    iConfiguration: 0,
    // Bus powered, 100 mA.
    bmAttributes: 0x80,
    bMaxPower: 50,
    interfaces: classDescriptors.map((descriptor, n) => interfaceOf(model, descriptor, n)),
  });
  return { device, configuration, manufacturer, product, serial };
}

export function blueprintOf(model: ReaderModel, serial?: string): Blueprint {
  checkOptions('A reader model', model, OPTIONS);
  checkType('serial', serial, 'string');
  checkType('product', model.product, 'string');
  checkType('manufacturer', model.manufacturer, 'string');
  checkType('interrupt', model.interrupt, 'boolean');
  checkType('descriptorAfterEndpoints', model.descriptorAfterEndpoints, 'boolean');
  checkType('escape', model.escape, 'function');
  if (model.level !== undefined)
    checkOneOf('level', model.level, ['tpdu', 'short-apdu', 'extended-apdu']);

  const classDescriptors = [model.descriptor].flat().map((bytes) => toBuffer(bytes, 'descriptor'));
  checkInteger('The number of descriptors', classDescriptors.length, 1, MAX_INTERFACES);
  const rates = [model.dataRates ?? []]
    .flat()
    .map((rate) => checkInteger('A data rate', rate, 0, 2 ** 32 - 1));
  const dataRates = Buffer.alloc(4 * rates.length);
  rates.forEach((rate, i) => dataRates.writeUInt32LE(rate, 4 * i));

  return {
    descriptors: descriptorsOf(model, classDescriptors, serial),
    interfaces: classDescriptors
      .map(parseClassDescriptor)
      .map((descriptor) => abilitiesOf(descriptor, model.level ?? descriptor.level, rates)),
    interrupt: model.interrupt !== false,
    dataRates,
  };
}
