/** Stand-ins for what a capture that began too late does not hold. */
import { type Bytes, toBuffer } from '../../bytes';
import { encodeClassDescriptor, type ExchangeLevel } from '../../ccid/descriptor';
import { CommandType } from '../../ccid/messages';
import { decodeApdu } from '../../iso7816/apdu';
import { simulate } from '../../simulator/simulate';
import type { UsbDescriptors } from '../../usb/device';
import type { Dissected } from '../traffic/dissected';
import { dissectAll } from '../traffic/dissector';
import type { CcidEvent } from '../traffic/events';
import type { ObservedDescriptors } from '../traffic/observed-descriptors';
import type { CapturedExchanges } from './exchanges';

/** What the caller knows about a reader whose enumeration was not captured. */
export interface ReaderHints {
  /** The name of the reader's model, for a capture that lacks the enumeration. */
  model?: 'acr83' | 'acr83-tpdu' | undefined;
  /** For any other reader, the 54 bytes of its CCID class descriptor. */
  descriptor?: Bytes | undefined;
}

type Warn = (message: string) => void;

const SHORT_MESSAGE_LENGTH = 271;

/** dwFeatures: the level, and automatic voltage, clock and baud rate. */
const FEATURES = { tpdu: 0x1_0038, 'short-apdu': 0x2_0038, 'extended-apdu': 0x4_0038 };

/** The plainest ATRs, by protocol; that of T=1 has the greatest IFSC. */
const ATRS = ['3B00', '3B808131FE458B'];

export function descriptorsFor(
  observed: ObservedDescriptors,
  channels: readonly (readonly CcidEvent[])[],
  { model, descriptor }: ReaderHints,
  warn: Warn,
): UsbDescriptors {
  const { complete, device, strings } = observed;
  if (complete) {
    if (model ?? descriptor) warn("The capture holds the reader's own descriptors, which are used");
    return complete;
  }
  if (model !== undefined) return simulate(model, { card: null }).descriptors;
  const known = { vendorId: device?.idVendor, productId: device?.idProduct };
  const names = {
    product: strings.product ?? 'Captured reader',
    manufacturer: strings.manufacturer ?? '',
  };
  const descriptors = descriptor ?? channels.map((events) => inferDescriptor(events, warn));
  const options = { card: null, serial: strings.serial };
  return simulate({ ...known, ...names, descriptor: descriptors }, options).descriptors;
}

function inferDescriptor(events: readonly CcidEvent[], warn: Warn): Buffer {
  let level: Exclude<ExchangeLevel, 'character'> = 'short-apdu';
  let [bMaxSlotIndex, bPINSupport, longest] = [0, 0, SHORT_MESSAGE_LENGTH];
  for (const [event, dissected] of dissectAll(events)) {
    longest = Math.max(longest, event.frame.bytes.length);
    bMaxSlotIndex = Math.max(bMaxSlotIndex, dissected.message.bSlot);
    if (dissected.message.bMessageType === CommandType.Secure) bPINSupport = 3;
    if (dissected.t1) level = 'tpdu';
    else if (level !== 'tpdu' && needsExtendedLevel(dissected)) level = 'extended-apdu';
  }
  warn(
    `The capture lacks the reader's descriptors. Inferred from its traffic: ${level} level, ` +
      `${bMaxSlotIndex + 1} slot${bMaxSlotIndex ? 's' : ''}, ${bPINSupport ? 'a' : 'no'} PIN pad. ` +
      'To be exact, give model or descriptor, or plug the reader in after the capture has begun.',
  );
  return encodeClassDescriptor({
    bLength: 54,
    bDescriptorType: 0x21,
    bcdCCID: 0x0110,
    bMaxSlotIndex,
    bVoltageSupport: 7,
    dwProtocols: 3,
    dwDefaultClock: 4000,
    dwMaximumClock: 4000,
    bNumClockSupported: 0,
    dwDataRate: 10_752,
    dwMaxDataRate: 10_752,
    bNumDataRatesSupported: 0,
    dwMaxIFSD: 254,
    dwSynchProtocols: 0,
    dwMechanical: 0,
    dwFeatures: FEATURES[level],
    dwMaxCCIDMessageLength: longest,
    bClassGetResponse: 0xff,
    bClassEnvelope: 0xff,
    wLcdLayout: 0,
    bPINSupport,
    bMaxCCIDBusySlots: 1,
  });
}

function needsExtendedLevel({ direction, piece, complete }: Dissected): boolean {
  const apdu = direction === 'command' && piece && decodeApdu(piece.bytes);
  return complete === false || (typeof apdu === 'object' && apdu.extended);
}

/** Gives an ATR to the commands that were captured before any. */
export function inferAtrs({ slots }: CapturedExchanges, warn: Warn): void {
  for (const slot of slots.values()) {
    const early = slot.exchanges.filter(({ atr }) => !atr);
    if (early.length === 0) continue;
    const protocol = early.some(({ framed, protocol }) => framed || protocol === 1) ? 1 : 0;
    const atr = toBuffer(ATRS[protocol] ?? '', 'An ATR');
    for (const exchange of early) Object.assign(exchange, { atr, protocol });
    slot.atr ??= atr;
    warn(
      `The capture began after the card's ATR; ${atr.toString('hex')} (T=${protocol}) stands in`,
    );
  }
}
