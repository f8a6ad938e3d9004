/** What a row of the quirk table can say, and the check of a caller's own rows. */
import { checkInteger, checkOneOf, checkOptions, checkType } from '../arguments';
import { CcidError } from '../errors';
import type { PinPad } from '../pin/pad';

export const LEVELS = ['tpdu', 'short-apdu', 'extended-apdu'] as const;

/** The exchange levels that the driver runs. */
export type Level = (typeof LEVELS)[number];

/** A row of the quirk table: which readers, how that is known, and how they differ from their descriptors. */
export interface Quirk {
  /** The USB vendor id. */
  vendorId: number;
  /** The USB product ids. Default: all of the vendor's. */
  productIds?: readonly number[] | undefined;
  /** The first and the last device release that it applies to. Default: all. */
  bcdDevice?: readonly [number, number] | undefined;
  /** Where the behaviour was seen or is documented. */
  evidence: string;
  /** It is a CCID reader although its interface class is 00h or FFh. */
  ccid?: boolean | undefined;
  /** Its name, in place of its own strings. */
  name?: string | undefined;
  /** The level that it really works at. */
  level?: Level | undefined;
  /** The real number of slots. */
  slotCount?: number | undefined;
  /** The real dwFeatures of each slot; `undefined` where the descriptor's are right. */
  slotFeatures?: readonly (number | undefined)[] | undefined;
  /** The real dwMaxCCIDMessageLength. */
  maxMessageLength?: number | undefined;
  /** The real dwMaxIFSD. With 32, the default size, no S(IFS) is sent. */
  maxIfsd?: number | undefined;
  /** The fastest rate that works, in bit/s. */
  maxDataRate?: number | undefined;
  /** It cannot change the card's protocol or rate. */
  noPps?: boolean | undefined;
  /** With this firmware version it negotiates by itself, and must get no PPS or SetParameters. */
  negotiatesOnFirmware?: string | undefined;
  /** It loses USB packets that follow each other more closely than this. */
  packetGapMs?: number | undefined;
  /** It must not be asked for a reply before it has taken the whole command. */
  readAfterWrite?: boolean | undefined;
  /** It answers a message of several packets with the bSeq before. */
  laggingSequence?: boolean | undefined;
  /** Its interrupt pipe misses changes, so it is polled as well. */
  poll?: boolean | undefined;
  /** Its interrupt pipe must be left alone. */
  noInterrupt?: boolean | undefined;
  /** Commands on two of its interfaces at once can hang it. */
  oneInterfaceAtATime?: boolean | undefined;
  /** It looks for cards only once it has had a power-off. */
  powerOffAtOpen?: boolean | undefined;
  /** It needs a power-off before every power-on, so it has no warm reset. */
  powerOffFirst?: boolean | undefined;
  /** How often to go through the voltages, or to try a reset. Default: 1. */
  powerOnRounds?: number | undefined;
  /** The escape command, in hex, that ends its EMV mode. */
  leaveEmvMode?: string | undefined;
  /** Added to the timeout that is derived from the ATR. */
  extraTimeoutMs?: number | undefined;
  /** It is powered, set up and recovered in just the way of its vendor's driver, acsccid. */
  asAcsccid?: boolean | undefined;
  /** It has the ACR83's firmware, display and read key commands. */
  acsCommands?: boolean | undefined;
  /** From this firmware version on, it works at short APDU level. */
  apduLevelFromFirmware?: number | undefined;
  /** How its PIN pad differs. */
  pinPad?: PinPad | undefined;
}

type Check = (name: string, value: unknown) => void;

const anything: Check = () => undefined;
const text: Check = (name, value) => checkType(name, value, 'string');
const count: Check = (name, value) => checkInteger(name, value, 0, 2 ** 31 - 1);

function numbers(name: string, value: unknown, length?: 2): void {
  if (
    Array.isArray(value) &&
    value.every(Number.isInteger) &&
    value.length === (length ?? value.length)
  )
    return;
  throw new CcidError(
    'INVALID_ARGUMENT',
    `${name} must be an array of ${length ? 'two ' : ''}numbers`,
  );
}

const PAD_CHECKS: Record<keyof PinPad, Check> = {
  disabled: anything,
  rules: anything,
  acsErrors: anything,
  minLength: anything,
  maxLength: anything,
  defaultMaxLength: count,
  fixedLength: anything,
  validation: anything,
  lcdLayout: anything,
  verifyMessages: anything,
  modifyMessages: anything,
  modifyMessagesForNone: anything,
  allIndexes: anything,
  swappedLimits: anything,
  trailingLc: anything,
  escapeBefore: text,
  escapeBeforeUnpadded: text,
  delayMs: anything,
  gemaltoFeatures: anything,
};

const QUIRK_CHECKS: Record<keyof Quirk, Check> = {
  vendorId: anything,
  productIds: numbers,
  bcdDevice: (name, value) => numbers(name, value, 2),
  evidence: anything,
  ccid: anything,
  name: text,
  level: (name, value) => checkOneOf(name, value, LEVELS),
  slotCount: (name, value) => checkInteger(name, value, 1, 256),
  slotFeatures: (name, value) =>
    numbers(name, Array.isArray(value) ? value.filter((it) => it !== undefined) : value),
  maxMessageLength: count,
  maxIfsd: count,
  maxDataRate: count,
  noPps: anything,
  negotiatesOnFirmware: anything,
  packetGapMs: count,
  readAfterWrite: anything,
  laggingSequence: anything,
  poll: anything,
  noInterrupt: anything,
  oneInterfaceAtATime: anything,
  powerOffAtOpen: anything,
  powerOffFirst: anything,
  powerOnRounds: count,
  leaveEmvMode: text,
  extraTimeoutMs: count,
  asAcsccid: anything,
  acsCommands: anything,
  apduLevelFromFirmware: anything,
  pinPad: (name, value) => checkFields(name, value, PAD_CHECKS),
};

export function checkQuirks(quirks: readonly Quirk[]): void {
  const given: unknown = quirks;
  if (!Array.isArray(given)) throw new CcidError('INVALID_ARGUMENT', 'quirks must be an array');
  for (const quirk of quirks) {
    checkFields('A quirk', quirk, QUIRK_CHECKS);
    checkInteger("A quirk's vendorId", quirk.vendorId, 0, 0xffff);
  }
}

function checkFields(name: string, fields: unknown, checks: Record<string, Check>): void {
  checkOptions(name, fields, Object.keys(checks));
  for (const [key, value] of Object.entries(fields as object))
    if (value != null) checks[key]?.(`${name}'s ${key}`, value);
}
