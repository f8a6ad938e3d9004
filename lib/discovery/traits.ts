import type { PinPad } from '../pin/pad';

export const LEVELS = ['tpdu', 'short-apdu', 'extended-apdu'] as const;

/** The exchange levels that the driver runs. */
export type Level = (typeof LEVELS)[number];

/** The ways in which a reader can differ from what its descriptors say. */
export interface Traits {
  /** It is a CCID reader although its interface class is 00h or FFh. */
  ccid?: boolean;
  /** Its name, in place of its own strings. */
  name?: string;
  /** The level that it really works at. */
  level?: Level;
  /** The real dwFeatures of each slot. */
  slotFeatures?: readonly number[];
  /** The real dwMaxCCIDMessageLength. */
  maxMessageLength?: number;
  /** The real dwMaxIFSD. With 32, the default size, no S(IFS) is sent. */
  maxIfsd?: number;
  /** The fastest rate that works, in bit/s. */
  maxDataRate?: number;
  /** It cannot change the card's protocol or rate. */
  noPps?: boolean;
  /** With this firmware version it negotiates by itself, and must get no PPS or SetParameters. */
  negotiatesOnFirmware?: string;
  /** It loses USB packets that follow each other more closely than this. */
  packetGapMs?: number;
  /** It answers a message of several packets with the bSeq before. */
  laggingSequence?: boolean;
  /** Its interrupt pipe misses changes, so it is polled as well. */
  poll?: boolean;
  /** Its interrupt pipe must be left alone. */
  noInterrupt?: boolean;
  /** Commands on two of its interfaces at once can hang it. */
  oneInterfaceAtATime?: boolean;
  /** It needs a power-off before a cold reset even when the card is inactive. */
  powerOffFirst?: boolean;
  /** How often to go through the voltages. Default: 1. */
  powerOnRounds?: number;
  /** The escape command, in hex, that ends its EMV mode. */
  leaveEmvMode?: string;
  /** Added to each timeout derived from the ATR. */
  extraTimeoutMs?: number;
  /** It has the ACR83's firmware, display and read key commands. */
  acsCommands?: boolean;
  /** From this firmware version on, it works at short APDU level. */
  apduLevelFromFirmware?: number;
  /** How its PIN pad differs. */
  pinPad?: PinPad;
}

/** A row of the quirk table: which readers, how they differ, and how that is known. */
export interface Quirk extends Traits {
  /** The USB vendor id. */
  vendorId: number;
  /** The USB product ids. Default: all of the vendor's. */
  productIds?: readonly number[];
  /** The first and the last device release that it applies to. Default: all. */
  bcdDevice?: readonly [number, number];
  /** Where the behaviour was seen or is documented. */
  evidence: string;
}
