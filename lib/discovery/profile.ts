/**
 * The driver's one description of a slot. `ReaderInfo` is what the reader says of itself, and a
 * `Quirk` what others have learnt of it; the profile is what follows from both.
 */
import { type Features, featuresOf, levelOf, trueMessageLength } from '../ccid/descriptor';
import type { CcidInterface } from '../ccid/interfaces';
import { HEADER_LENGTH, MAX_MESSAGE_LENGTH } from '../ccid/messages';
import type { Voltage } from '../iso7816/atr';
import { DEFAULT_IFS } from '../iso7816/t1';
import { MAX_INF_LENGTH } from '../iso7816/t1-block';
import type { PinPad } from '../pin/pad';
import type { Endpoint } from '../usb/descriptors';
import type { UsbDevice } from '../usb/device';
import type { UsbEntry } from '../usb/sysfs';
import type { Level, Quirk } from './quirk';
import type { ReaderInfo } from './reader-info';

export interface SlotProfile {
  info: ReaderInfo;
  /** A device that the kernel lists, or the caller's own. */
  source: UsbEntry | UsbDevice;
  ccid: CcidInterface;
  bSlot: number;
  /** The rows of the quirk table that apply, merged. */
  quirk: Partial<Quirk>;
  /** The endpoints to drive it by, or why it cannot be driven. */
  bulk: { bulkOut: Endpoint; bulkIn: Endpoint } | { unsupported: string };

  // What it can really do: its descriptor, with the quirk applied and absurd values clamped.
  level: Level;
  features: Features;
  /** As values of T. */
  protocols: number[];
  voltages: Voltage[];
  clockKHz: number;
  maxDataRate: number;
  /** Of its interface. */
  slotCount: number;
  /** The longest abData. */
  maxPayload: number;
  maxIfsd: number;
  notificationDelayMs: number;
  bPINSupport: number;
  wLcdLayout: number;
  pad: PinPad;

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

const MIN_DELAY_MS = 250;
const HIGH_SPEED_PACKET = 512;

export function profileOf(
  slot: Pick<SlotProfile, 'info' | 'source' | 'ccid' | 'bSlot' | 'quirk'>,
): SlotProfile {
  const { info, ccid, bSlot, quirk } = slot;
  const { descriptor } = ccid;
  const bulk = bulkOf(ccid, quirk);
  const claimedLength = quirk.maxMessageLength ?? trueMessageLength(descriptor);
  const dwFeatures = quirk.slotFeatures?.[bSlot] ?? descriptor.dwFeatures;
  const protocols = [0, 1].filter((t) => descriptor.dwProtocols & (1 << t));
  const { dwDefaultClock: clock } = descriptor;
  const pad = quirk.pinPad ?? {};
  return {
    ...slot,
    info: { ...info, unsupported: 'unsupported' in bulk ? bulk.unsupported : undefined },
    bulk,
    // A slot at character level is unsupported, so it is never opened.
    level: quirk.level ?? (levelOf(dwFeatures) as Level),
    features: featuresOf(dwFeatures),
    protocols: protocols.length > 0 ? protocols : [0, 1],
    voltages: descriptor.voltages,
    clockKHz: clock >= 1000 && clock <= 20_000 ? clock : USUAL_CLOCK_KHZ,
    maxDataRate: quirk.maxDataRate ?? descriptor.dwMaxDataRate,
    slotCount: slotCountOf(ccid, quirk),
    maxPayload:
      Math.min(Math.max(claimedLength, MIN_MESSAGE_LENGTH), MAX_MESSAGE_LENGTH) - HEADER_LENGTH,
    maxIfsd: Math.min((quirk.maxIfsd ?? descriptor.dwMaxIFSD) || DEFAULT_IFS, MAX_INF_LENGTH),
    notificationDelayMs: notificationDelayMs(ccid),
    bPINSupport: pad.disabled ? 0 : descriptor.bPINSupport & 0x03,
    wLcdLayout: pad.lcdLayout ?? descriptor.wLcdLayout,
    pad,
  };
}

export function slotCountOf({ descriptor }: CcidInterface, quirk: Partial<Quirk>): number {
  return quirk.slotCount ?? descriptor.bMaxSlotIndex + 1;
}

function bulkOf(
  { bInterfaceProtocol, descriptor, bulkIn, bulkOut }: CcidInterface,
  quirk: Partial<Quirk>,
): SlotProfile['bulk'] {
  if (bInterfaceProtocol === 1 || bInterfaceProtocol === 2) {
    const version = bInterfaceProtocol === 1 ? 'A' : 'B';
    return {
      unsupported: `it is an ICCD device (version ${version}), which works by control transfers`,
    };
  }
  if (!bulkIn || !bulkOut) return { unsupported: 'it lacks a bulk endpoint' };
  if ((quirk.level ?? descriptor.level) === 'character')
    return { unsupported: 'it works at character level' };
  return { bulkOut, bulkIn };
}

/** How late a notification can be: a few of the interrupt endpoint's polling intervals. */
function notificationDelayMs({ interruptIn, bulkIn }: CcidInterface): number {
  const bInterval = interruptIn?.bInterval ?? 0;
  const isExponent = (bulkIn?.wMaxPacketSize ?? 0) >= HIGH_SPEED_PACKET && bInterval <= 16;
  return MIN_DELAY_MS + 3 * (isExponent ? 2 ** (bInterval - 1) / 8 : bInterval);
}
