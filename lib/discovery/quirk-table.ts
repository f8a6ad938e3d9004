/**
 * The only place where a USB id decides anything. Later rows override earlier ones. Each rests on
 * what the named driver or report says of the reader; none was tried on hardware. docs/readers.md
 * lists what those drivers do and we leave out.
 */
import { ACR83_PAD, type PinPad } from '../pin/pad';
import type { DeviceDescriptor } from '../usb/descriptors';
import type { Quirk } from './quirk';

const ACS = 0x072f;
const CHERRY = 0x046a;
const DELL = 0x413c;
const FUJITSU = 0x0bf8;
const GEMALTO = 0x08e6;
const HP = 0x03f0;
const KOBIL = 0x0d46;
const OMNIKEY = 0x076b;
const REINER = 0x0c4b;
const SCM = 0x04e6;

/** No product ids means all of the vendor's. */
function row(
  vendorId: number,
  productIds: number[],
  evidence: string,
  fields: Partial<Quirk>,
): Quirk {
  return {
    vendorId,
    productIds: productIds.length > 0 ? productIds : undefined,
    evidence,
    ...fields,
  };
}

const vendorClass = (vendorId: number, productIds: number[]): Quirk =>
  row(vendorId, productIds, "libccid's reader list: interface class FFh with a CCID descriptor", {
    ccid: true,
  });

const leaksPin = (vendorId: number, productIds: number[]): Quirk =>
  row(vendorId, productIds, 'libccid 1.8.2 turns PIN entry off', {
    pinPad: { disabled: 'the typed PIN also reaches the host' },
  });

const bogusPad = (vendorId: number, productIds: number[], fields: Partial<Quirk> = {}): Quirk =>
  row(vendorId, productIds, 'libccid 1.8.2 clears bPINSupport', {
    pinPad: { disabled: 'it claims a PIN pad that it does not have' },
    ...fields,
  });

const oneAtATime = (vendorId: number, productIds: number[]): Quirk =>
  row(
    vendorId,
    productIds,
    "libccid's and acsccid's composite-as-multislot option, off by default, uses one interface at a time",
    {
      oneInterfaceAtATime: true,
    },
  );

const hangsOnFullPackets = (productId: number, fixedIn: number): Quirk =>
  row(SCM, [productId], 'GnuPG: hangs or crawls on replies of a multiple of 64 bytes', {
    bcdDevice: [0, fixedIn - 1],
    maxIfsd: 48,
  });

const GEMALTO_PAD = { verifyMessages: 1, validation: 0x02 };
const FOUR_TO_EIGHT = { minLength: 4, maxLength: 8 };

/** The dwFeatures that acsccid gives the slots of ACS's readers, in place of their descriptor's. */
const CONTACT = 0x2_04ba;
const CONTACT_EXTENDED = 0x4_04ba;
const CONTACTLESS = 0x4_047a;

// prettier-ignore
export const QUIRK_TABLE: readonly Quirk[] = [
  // All of ACS's readers
  row(ACS, [], 'acsccid 1.1.12 admits interface classes 00h and FFh, and repeats a failed power-on', { ccid: true, powerOnRounds: 2 }),

  // The ACR83 and its family
  row(ACS, [0x90d2], 'ACR83 reference manual V1.05; acsccid 1.1.12',
    { name: 'ACS ACR83U', asAcsccid: true, readAfterWrite: true, acsCommands: true, apduLevelFromFirmware: 0x4500, pinPad: ACR83_PAD }),
  row(ACS, [0x8201, 0x8202, 0x8205, 0x8206, 0x8207, 0x8306], 'acsccid 1.1.12', { acsCommands: true, pinPad: { acsErrors: true } }),
  row(ACS, [0x8201, 0x8202, 0x8205, 0x8206, 0x8207], 'acsccid 1.1.12', { pinPad: { minLength: 1, maxLength: 16 } }),
  row(ACS, [0x8201, 0x8202, 0x8205], 'acsccid 1.1.12', { pinPad: { lcdLayout: 0x0210 } }),
  row(ACS, [0x8201, 0x8202, 0x8306], 'acsccid 1.1.12: says TPDU, takes APDUs', { level: 'short-apdu' }),
  row(ACS, [0x8201, 0x8306], 'acsccid 1.1.12: loses writes over 64 bytes', { packetGapMs: 10 }),
  row(ACS, [0x8205], 'acsccid 1.1.12: must not get SetParameters', { negotiatesOnFirmware: '029Z' }),
  row(ACS, [0x8206, 0x8207], 'acsccid 1.1.12 has pcscd poll them', { poll: true }),

  // Readers from before the device class
  vendorClass(SCM, [0x5111, 0x511a, 0x5120, 0x5121, 0x512b, 0x512c, 0x5291, 0x5292, 0xe003]),
  vendorClass(CHERRY, [0x003e]),
  vendorClass(DELL, [0x2100]),
  vendorClass(GEMALTO, [0x1359, 0x2202, 0xace0]),
  vendorClass(OMNIKEY, [0x532a, 0x5340]),
  vendorClass(REINER, [0x0300, 0x0500]),
  vendorClass(0x0973, [0x0003]),
  vendorClass(0x09be, [0x0002]),
  vendorClass(0x1a74, [0x6354, 0x6356]),
  vendorClass(0x1db2, [0x0600, 0x0604]),

  // Slots
  row(ACS, [0x2207, 0x2214], 'acsccid 1.1.12 corrects bMaxSlotIndex', { slotCount: 2 }),
  row(ACS, [0x1280], 'acsccid 1.1.12 corrects bMaxSlotIndex', { slotCount: 3 }),
  row(ACS, [0xb301], 'acsccid 1.1.12 corrects bMaxSlotIndex', { slotCount: 1 }),
  row(ACS, [0x2211, 0x2215, 0x2242], 'acsccid 1.1.12', { slotFeatures: [CONTACT, CONTACTLESS, CONTACT] }),
  row(ACS, [0x2224], 'acsccid 1.1.12; slot 0 as in libccid 1.8.2, and in acsccid from firmware 526', { slotFeatures: [CONTACT_EXTENDED, CONTACTLESS, CONTACT] }),
  row(ACS, [0x222e, 0x2234, 0x2235, 0x2236], 'acsccid 1.1.12: SAM slots', { slotFeatures: [undefined, CONTACT, CONTACT, CONTACT, CONTACT, CONTACT] }),
  oneAtATime(ACS, [0x2208, 0x220a, 0x2218, 0x221a, 0x2220, 0x2232, 0x223b, 0x2259, 0x226b, 0x2301, 0x2303, 0x2307, 0x230a, 0x230b, 0x2401]),
  oneAtATime(OMNIKEY, [0x5422]),
  oneAtATime(GEMALTO, [0x5503, 0x5504]),
  oneAtATime(0x096e, [0x060d]),
  oneAtATime(0x2947, []),
  oneAtATime(0x2ce3, [0x9567, 0x9573]),

  // Transport and power
  row(ACS, [0x2200], 'acsccid 1.1.12: bSeq is one behind after writes over 64 bytes', { laggingSequence: true }),
  row(ACS, [0x0102, 0x0103, 0x2200], 'acsccid 1.1.12 sends a power-off at open', { powerOffAtOpen: true }),
  row(0x1677, [0x0341], 'libccid issue 158: no status until a power-off', { powerOffAtOpen: true }),
  row(0x058f, [0x9540], 'libccid 1.8.2: high rates silence the card', { maxDataRate: 200_000 }),
  row(GEMALTO, [0x4433], 'libccid 1.8.2: power-on fails with BBh', { leaveEmvMode: '1f01' }),
  row(CHERRY, [0x0005], 'libccid 1.8.2: power-on fails with BBh', { leaveEmvMode: '1f01' }),
  row(GEMALTO, [0x34d2], 'libccid 1.8.2: key generation outlasts the timeout', { extraTimeoutMs: 300_000 }),
  row(0x0529, [0x0620], 'libccid 1.8.2: dislikes S(IFS)', { bcdDevice: [0x0012, 0x0013], maxIfsd: 32 }),
  row(0x09be, [0x0002], 'libccid 1.8.2: wrong dwMaxIFSD', { maxIfsd: 254 }),
  row(KOBIL, [0x3010], 'libccid 1.8.2: no real extended APDUs', { level: 'short-apdu' }),
  row(KOBIL, [0x301d], 'libccid 1.8.2: needs a power-off first', { powerOffFirst: true }),
  row(0x2f7c, [0x6007], 'libccid 1.8.2: chains its replies', { level: 'extended-apdu' }),
  row(CHERRY, [0x00a1], 'libccid 1.8.2: chains replies over 128 bytes', { bcdDevice: [0x0100, 0x0100], level: 'extended-apdu' }),
  row(SCM, [0xe003], 'GnuPG names it as missing removals', { poll: true }),
  hangsOnFullPackets(0xe001, 0x0516),
  hangsOnFullPackets(0x5111, 0x0620),
  hangsOnFullPackets(0x5115, 0x0514),
  hangsOnFullPackets(0x5117, 0x0522),
  hangsOnFullPackets(0xe003, 0x0504),

  // PIN pads that must not be used
  leaksPin(HP, [0x0036, 0x1024]),
  leaksPin(FUJITSU, [0x1017]),
  leaksPin(0x04f2, [0x1469]),
  bogusPad(0x0783, [0x0006]),
  bogusPad(0x25dd, [0x3111]),
  bogusPad(OMNIKEY, [0x3031, 0x3a21, 0x6632], { level: 'extended-apdu' }),
  bogusPad(CHERRY, [0x00a7], { level: 'extended-apdu' }),
  bogusPad(FUJITSU, [0x1024], { level: 'extended-apdu' }),

  // PIN pads that need care
  row(SCM, [0xe003], 'libccid 1.8.2 for a verification, GnuPG for a change too', { pinPad: { escapeBeforeUnpadded: '800200' } }),
  row(SCM, [0xe003], 'libccid 1.8.2; GnuPG; OpenSC issue 309', { pinPad: { trailingLc: false, modifyMessages: 0, allIndexes: true, maxLength: 25 } }),
  row(CHERRY, [], 'GnuPG', { pinPad: { trailingLc: true, defaultMaxLength: 15 } }),
  row(CHERRY, [0x003e], 'libccid 1.8.2', { pinPad: { modifyMessages: 0, allIndexes: true, validation: 0x02, maxLength: 25 } }),
  row(CHERRY, [0x0010], 'libccid 1.8.2: 6B80 with under three messages', { pinPad: { modifyMessages: 3 } }),
  row(CHERRY, [0x00a1], 'libccid 1.8.2: refuses a change with no messages', { pinPad: { modifyMessagesForNone: 0xff, maxLength: 32 } }),
  row(GEMALTO, [], 'libccid 1.8.2: all three indexes, unless escape 6Ah says otherwise', { pinPad: { allIndexes: true, gemaltoFeatures: true } }),
  row(GEMALTO, [0x3478], 'libccid 1.8.2; GnuPG for the fixed length', { pinPad: { ...GEMALTO_PAD, fixedLength: true } }),
  row(GEMALTO, [0x3478], 'libccid 1.8.2', { bcdDevice: [0x0100, 0x0100], pinPad: FOUR_TO_EIGHT }),
  row(0x0982, [0x0008], 'libccid 1.8.2; GnuPG for the fixed length', { pinPad: { ...GEMALTO_PAD, ...FOUR_TO_EIGHT, fixedLength: true, allIndexes: true } }),
  row(GEMALTO, [0x34c2], 'libccid commit f175e2ad: one refused validation 03h', { pinPad: { validation: 0x02 } }),
  row(DELL, [0x2100, 0x2101], 'libccid 1.8.2: no messages; refuses while Enter is down', { pinPad: { verifyMessages: 0, delayMs: 250 } }),
  row(DELL, [0x2100], 'libccid 1.8.2: swaps the PIN limits', { pinPad: { swappedLimits: true } }),
  row(OMNIKEY, [0x3821], 'libccid 1.8.2', { pinPad: { minLength: 1, maxLength: 31 } }),
  row(0x1fc9, [0x81e6], 'GnuPG', { pinPad: { maxLength: 25 } }),
  row(REINER, [], 'OpenSC pull request 255: 16 digits are refused', { pinPad: { maxLength: 15 } }),
];

/** All rows that match a device, merged in order: the caller's come last and so win. */
export function quirkOf(device: DeviceDescriptor, callers: readonly Quirk[] = []): Partial<Quirk> {
  const rows = [...QUIRK_TABLE, ...callers].filter(
    ({ vendorId, productIds, bcdDevice: [from, to] = [0, 0xffff] }) =>
      vendorId === device.idVendor &&
      (productIds?.includes(device.idProduct) ?? true) &&
      device.bcdDevice >= from &&
      device.bcdDevice <= to,
  );
  const pinPad = rows.reduce<PinPad>((pad, row) => ({ ...pad, ...row.pinPad }), {});
  return {
    ...rows.reduce<Partial<Quirk>>((merged, row) => ({ ...merged, ...row }), {}),
    pinPad,
  };
}
