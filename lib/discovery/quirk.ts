/** What a row of the quirk table can say, and how rows apply to a reader. */
import { checkInteger, checkOneOf, checkOptions } from '../arguments';
import { CcidError } from '../errors';
import type { PinPad } from '../pin/pad';
import type { DeviceDescriptor } from '../usb/descriptors';
import { QUIRK_TABLE } from './quirk-table';
import { LEVELS, type Quirk, type Traits } from './traits';

const NUMBERS = [
  'maxMessageLength',
  'maxIfsd',
  'maxDataRate',
  'packetGapMs',
  'powerOnRounds',
  'extraTimeoutMs',
] as const;
const KEYS: (keyof Quirk)[] = [
  ...([
    'vendorId',
    'productIds',
    'bcdDevice',
    'evidence',
    'ccid',
    'name',
    'level',
    'slotFeatures',
  ] as const),
  ...([
    'noPps',
    'negotiatesOnFirmware',
    'laggingSequence',
    'poll',
    'noInterrupt',
    'oneInterfaceAtATime',
    'powerOffFirst',
  ] as const),
  ...(['leaveEmvMode', 'acsCommands', 'apduLevelFromFirmware', 'pinPad'] as const),
  ...NUMBERS,
];

const PAD_KEYS: (keyof PinPad)[] = [
  ...([
    'disabled',
    'rules',
    'acsErrors',
    'minLength',
    'maxLength',
    'fixedLength',
    'validation',
  ] as const),
  ...([
    'lcdLayout',
    'verifyMessages',
    'modifyMessages',
    'modifyMessagesForNone',
    'allIndexes',
  ] as const),
  ...(['swappedLimits', 'trailingLc', 'escapeBefore', 'delayMs', 'gemaltoFeatures'] as const),
];

export function checkQuirks(quirks: readonly Quirk[]): void {
  const given: unknown = quirks;
  if (!Array.isArray(given)) throw new CcidError('INVALID_ARGUMENT', 'quirks must be an array');
  for (const quirk of quirks) {
    checkOptions('A quirk', quirk, KEYS);
    checkInteger("A quirk's vendorId", quirk.vendorId, 0, 0xffff);
    for (const key of ['productIds', 'bcdDevice', 'slotFeatures'] as const) {
      const list: unknown = quirk[key] ?? [0, 0];
      if (
        !Array.isArray(list) ||
        !list.every(Number.isInteger) ||
        (key === 'bcdDevice' && list.length !== 2)
      ) {
        throw new CcidError(
          'INVALID_ARGUMENT',
          `A quirk's ${key} must be an array of ${key === 'bcdDevice' ? 'two ' : ''}numbers`,
        );
      }
    }
    checkOptions("A quirk's pinPad", quirk.pinPad ?? {}, PAD_KEYS);
    for (const text of [quirk.name, quirk.leaveEmvMode, quirk.pinPad?.escapeBefore]) {
      if (typeof (text ?? '') !== 'string')
        throw new CcidError(
          'INVALID_ARGUMENT',
          "A quirk's name and escape commands must be strings",
        );
    }
    if (quirk.level !== undefined) checkOneOf("A quirk's level", quirk.level, LEVELS);
    for (const key of NUMBERS) checkInteger(`A quirk's ${key}`, quirk[key] ?? 0, 0, 2 ** 31 - 1);
  }
}

/** All rows that match a device, merged in order: the caller's come last and so win. */
export function traitsOf(device: DeviceDescriptor, callers: readonly Quirk[] = []): Traits {
  const rows = [...QUIRK_TABLE, ...callers].filter(
    ({ vendorId, productIds, bcdDevice: [from, to] = [0, 0xffff] }) =>
      vendorId === device.idVendor &&
      (productIds?.includes(device.idProduct) ?? true) &&
      device.bcdDevice >= from &&
      device.bcdDevice <= to,
  );
  const pinPad = rows.reduce<PinPad>((pad, row) => ({ ...pad, ...row.pinPad }), {});
  return { ...rows.reduce<Traits>((traits, row) => ({ ...traits, ...row }), {}), pinPad };
}
