/** The firmware version, and what follows from it. */
import { EMPTY, hex } from '../bytes';
import type { Call } from '../ccid/call';
import { UNREADABLE } from '../discovery/profile';
import { CcidError, hasCode } from '../errors';
import type { Slot } from '../slot/slot';
import { dataOf, VendorCommand, vendorExchange } from './vendor-command';

const FIRMWARE_TRIES = 3;

/** The version's bytes. One firmware of the family sends them with no length or status before. */
async function firmwareBytes(slot: Slot, call: Call): Promise<Buffer> {
  const reply = await vendorExchange(slot, VendorCommand.firmware, EMPTY, call);
  const bytes = reply.length === 6 ? reply.subarray(2) : dataOf(reply);
  if (bytes.length >= 2) return bytes;
  throw new CcidError('PROTOCOL_ERROR', "The reader's firmware reply holds no version.");
}

function firmwareText(bytes: Buffer): string {
  const text = bytes.toString('latin1');
  return /^[ -~]+$/.test(text) ? text : hex(bytes.readUInt16BE(0), 4);
}

export async function readFirmware(slot: Slot, call: Call): Promise<string> {
  return firmwareText(await firmwareBytes(slot, call));
}

/** What the descriptor hides: from some firmware on, the ACR83 takes whole APDUs, not TPDUs. */
export async function applyFirmwareRule(slot: Slot, call: Call): Promise<void> {
  const { profile } = slot;
  const { apduLevelFromFirmware, negotiatesOnFirmware } = profile.quirk;
  if ((apduLevelFromFirmware ?? negotiatesOnFirmware) === undefined) return;
  profile.firmware = UNREADABLE;
  // The wrong level makes the reader useless, and asking again is harmless.
  for (let tries = 0; tries < FIRMWARE_TRIES && profile.firmware === UNREADABLE; tries++) {
    try {
      const bytes = await firmwareBytes(slot, call);
      profile.firmware = firmwareText(bytes);
      if (bytes.readUInt16BE(0) >= (apduLevelFromFirmware ?? Infinity))
        profile.level = profile.quirk.level ?? 'short-apdu';
    } catch (error) {
      if (
        call.reason ||
        !hasCode(
          error,
          'NOT_SUPPORTED',
          'READER_ERROR',
          'CARD_MUTE',
          'PROTOCOL_ERROR',
          'TIMEOUT',
          'USB_ERROR',
        )
      )
        throw error;
    }
  }
  profile.oldFirmware = apduLevelFromFirmware !== undefined && profile.level === 'tpdu';
  if (profile.firmware === negotiatesOnFirmware)
    profile.features = { ...profile.features, autoNegotiation: true };
}
