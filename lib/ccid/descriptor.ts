/** The smart card device class descriptor: CCID 1.1, section 5.1. */
import { Parser } from 'binary-parser';
import { CcidError } from '../errors';
import { type Protocol, type Voltage, voltagesOf } from '../iso7816/atr';

/** How much of the card's protocol the reader runs by itself. */
export type ExchangeLevel = 'character' | 'tpdu' | 'short-apdu' | 'extended-apdu';

/** The 54 bytes of the class descriptor, under the names of CCID 1.1, table 5.1-1. */
export interface ClassDescriptorFields {
  bLength: number;
  bDescriptorType: number;
  bcdCCID: number;
  bMaxSlotIndex: number;
  bVoltageSupport: number;
  dwProtocols: number;
  dwDefaultClock: number;
  dwMaximumClock: number;
  bNumClockSupported: number;
  dwDataRate: number;
  dwMaxDataRate: number;
  bNumDataRatesSupported: number;
  dwMaxIFSD: number;
  dwSynchProtocols: number;
  dwMechanical: number;
  dwFeatures: number;
  dwMaxCCIDMessageLength: number;
  bClassGetResponse: number;
  bClassEnvelope: number;
  wLcdLayout: number;
  bPINSupport: number;
  bMaxCCIDBusySlots: number;
}

const FEATURE_BITS = {
  autoConfiguration: 0x02,
  autoActivation: 0x04,
  autoVoltage: 0x08,
  autoClock: 0x10,
  autoBaudRate: 0x20,
  autoNegotiation: 0x40,
  autoPps: 0x80,
  clockStop: 0x100,
  nad: 0x200,
  autoIfsd: 0x400,
  wakeUp: 0x10_0000,
} as const;

/** The bits of dwFeatures, by name. */
export type Features = Record<keyof typeof FEATURE_BITS, boolean>;

/** A reader's class descriptor as the reader gives it, with the bit fields decoded. */
export interface ClassDescriptor extends ClassDescriptorFields {
  /** From dwFeatures. */
  level: ExchangeLevel;
  /** From dwFeatures. */
  features: Features;
  /** From bVoltageSupport. */
  voltages: Voltage[];
  /** From dwProtocols. */
  protocols: Protocol[];
}

export const CLASS_DESCRIPTOR_LENGTH = 54;

/** In wire order, with each field's size in bytes. The parser and the encoder both follow it. */
const SIZES: Record<keyof ClassDescriptorFields, 1 | 2 | 4> = {
  bLength: 1,
  bDescriptorType: 1,
  bcdCCID: 2,
  bMaxSlotIndex: 1,
  bVoltageSupport: 1,
  dwProtocols: 4,
  dwDefaultClock: 4,
  dwMaximumClock: 4,
  bNumClockSupported: 1,
  dwDataRate: 4,
  dwMaxDataRate: 4,
  bNumDataRatesSupported: 1,
  dwMaxIFSD: 4,
  dwSynchProtocols: 4,
  dwMechanical: 4,
  dwFeatures: 4,
  dwMaxCCIDMessageLength: 4,
  bClassGetResponse: 1,
  bClassEnvelope: 1,
  wLcdLayout: 2,
  bPINSupport: 1,
  bMaxCCIDBusySlots: 1,
};
const FIELDS = Object.entries(SIZES) as [keyof ClassDescriptorFields, 1 | 2 | 4][];
const TYPES = { 1: 'uint8', 2: 'uint16le', 4: 'uint32le' } as const;

const layout = FIELDS.reduce((parser, [name, size]) => parser[TYPES[size]](name), new Parser());

export function parseClassDescriptor(bytes: Buffer): ClassDescriptor {
  // Some readers give it type FFh, so only the length identifies it.
  if (bytes.length !== CLASS_DESCRIPTOR_LENGTH) {
    throw new CcidError(
      'INVALID_DESCRIPTOR',
      `A CCID class descriptor has ${CLASS_DESCRIPTOR_LENGTH} bytes, not ${bytes.length}`,
    );
  }
  const fields = layout.parse(bytes) as ClassDescriptorFields;
  return {
    ...fields,
    level: levelOf(fields.dwFeatures),
    features: featuresOf(fields.dwFeatures),
    voltages: voltagesOf(fields.bVoltageSupport),
    protocols: (['T=0', 'T=1'] as const).filter((_, bit) => fields.dwProtocols & (1 << bit)),
  };
}

export function encodeClassDescriptor(fields: ClassDescriptorFields): Buffer {
  const bytes = Buffer.alloc(CLASS_DESCRIPTOR_LENGTH);
  FIELDS.reduce((at, [name, size]) => bytes.writeUIntLE(fields[name], at, size), 0);
  return bytes;
}

/** Readers that state a dwMaxCCIDMessageLength of 263 take a whole short APDU, which needs 271. */
export function trueMessageLength({
  dwMaxCCIDMessageLength: stated,
}: ClassDescriptorFields): number {
  return stated === 263 ? 271 : stated;
}

export function levelOf(dwFeatures: number): ExchangeLevel {
  if (dwFeatures & 0x4_0000) return 'extended-apdu';
  if (dwFeatures & 0x2_0000) return 'short-apdu';
  return dwFeatures & 0x1_0000 ? 'tpdu' : 'character';
}

export function featuresOf(dwFeatures: number): Features {
  const named = Object.entries(FEATURE_BITS).map(([name, bit]) => [name, (dwFeatures & bit) !== 0]);
  return Object.fromEntries(named) as Features;
}
