/** What a slot can really do: its descriptor, with quirks applied and absurd values clamped. */
import { type Features, featuresOf, levelOf } from '../ccid/descriptor';
import { HEADER_LENGTH, MAX_MESSAGE_LENGTH } from '../ccid/messages';
import type { Voltage } from '../iso7816/atr';
import { DEFAULT_IFS } from '../iso7816/t1';
import { MAX_INF_LENGTH } from '../iso7816/t1-block';
import type { PinPad } from '../pin/pad';
import type { Endpoint } from '../usb/descriptors';
import type { Candidate } from './discovery';
import type { Level, Traits } from './traits';

export interface Profile {
  vendorId: number;
  productId: number;
  level: Level;
  features: Features;
  /** As values of T. */
  protocols: number[];
  voltages: Voltage[];
  clockKHz: number;
  maxDataRate: number;
  hasDataRateTable: boolean;
  /** The longest abData. */
  maxPayload: number;
  maxIfsd: number;
  notificationDelayMs: number;
  bPINSupport: number;
  wLcdLayout: number;
  pad: PinPad;
  traits: Traits;
  /** As the reader reported it at open, where the level depends on it. */
  firmware?: string;
  /** The vendor's driver offers no PIN entry with that firmware. */
  oldFirmware?: boolean;
}

export const UNREADABLE = 'unreadable';

/** No reader is known to take less than one packet. */
const MIN_MESSAGE_LENGTH = 64;

/** ISO 7816-3 allows 1 to 20 MHz. Beyond that the figure means nothing, as with most tokens. */
const USUAL_CLOCK_KHZ = 4000;

export function maxMessageLengthOf({ ccid, traits }: Candidate): number {
  const claimed = traits.maxMessageLength ?? ccid.descriptor.dwMaxCCIDMessageLength;
  return Math.min(Math.max(claimed, MIN_MESSAGE_LENGTH), MAX_MESSAGE_LENGTH);
}

export function profileOf(candidate: Candidate): Profile {
  const {
    ccid: { descriptor },
    traits,
    bSlot,
  } = candidate;
  const dwFeatures = traits.slotFeatures?.[bSlot] ?? descriptor.dwFeatures;
  const protocols = [0, 1].filter((t) => descriptor.dwProtocols & (1 << t));
  const { dwDefaultClock: clock } = descriptor;
  const pad = traits.pinPad ?? {};
  return {
    vendorId: candidate.info.vendorId,
    productId: candidate.info.productId,
    // Discovery has already turned character level away.
    level: traits.level ?? (levelOf(dwFeatures) as Level),
    features: featuresOf(dwFeatures),
    protocols: protocols.length > 0 ? protocols : [0, 1],
    voltages: descriptor.voltages,
    clockKHz: clock >= 1000 && clock <= 20_000 ? clock : USUAL_CLOCK_KHZ,
    maxDataRate: traits.maxDataRate ?? descriptor.dwMaxDataRate,
    hasDataRateTable: descriptor.bNumDataRatesSupported > 0,
    maxPayload: maxMessageLengthOf(candidate) - HEADER_LENGTH,
    maxIfsd: Math.min((traits.maxIfsd ?? descriptor.dwMaxIFSD) || DEFAULT_IFS, MAX_INF_LENGTH),
    notificationDelayMs: notificationDelayMs(candidate.ccid.interruptIn, candidate.ccid.bulkIn),
    bPINSupport: pad.disabled ? 0 : descriptor.bPINSupport & 0x03,
    wLcdLayout: pad.lcdLayout ?? descriptor.wLcdLayout,
    pad,
    traits,
  };
}

const MIN_DELAY_MS = 250;
const HIGH_SPEED_PACKET = 512;

/** How late a notification can be: a few of the interrupt endpoint's polling intervals. */
function notificationDelayMs(
  interruptIn: Endpoint | undefined,
  bulkIn: Endpoint | undefined,
): number {
  const bInterval = interruptIn?.bInterval ?? 0;
  const isExponent = (bulkIn?.wMaxPacketSize ?? 0) >= HIGH_SPEED_PACKET && bInterval <= 16;
  return MIN_DELAY_MS + 3 * (isExponent ? 2 ** (bInterval - 1) / 8 : bInterval);
}
