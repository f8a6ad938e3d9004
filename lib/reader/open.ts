import { applyFirmwareRule } from '../acr83/firmware';
import { checkOneOf, checkOptions, checkType } from '../arguments';
import type { RecordOptions } from '../capture/record/recorder';
import { Call, guarded, type Logger } from '../ccid/call';
import { realTimers } from '../clock';
import { checkFilter, choose, FILTER_KEYS, type ReaderFilter } from '../discovery/filter';
import { checkDevice, scan, slotsOf } from '../discovery/list';
import type { SlotProfile } from '../discovery/profile';
import { type Level, LEVELS } from '../discovery/quirk';
import { CcidError } from '../errors';
import type { MaskHook } from '../secrets/policy';
import { claimSlot, type SlotClaim } from '../slot/claim';
import { learnPadLimits } from '../slot/pin-entry';
import { bindCallOptions, CALL_KEYS, type CallOptions, NO_OPTIONS } from '../slot/queue';
import { Slot } from '../slot/slot';
import type { UsbDevice } from '../usb/device';
import { Reader } from './reader';

/** How to drive a reader. */
export interface DriverOptions {
  /** A pino logger, or anything with `trace` and `debug`. Without one the driver is silent. */
  logger?: Logger | undefined;
  /** The exchange level, in place of what descriptor, quirks and firmware say. */
  level?: Level | undefined;
  /** Chooses data to mask besides PINs, in the log, the recording and a replay's mismatches. */
  mask?: MaskHook | undefined;
}

/** Which reader to open, and how. `signal` and `timeoutMs` bound the opening alone. */
export interface OpenOptions extends ReaderFilter, DriverOptions, CallOptions {
  /** A simulated or replayed device, in place of the ones that are plugged in. */
  device?: UsbDevice | undefined;
  /** Records the USB traffic in this pcapng file, with PINs masked. */
  record?: string | RecordOptions | undefined;
}

export const DRIVER_KEYS = ['logger', 'level', 'mask'];
const KEYS = [...FILTER_KEYS, ...DRIVER_KEYS, ...CALL_KEYS, 'device', 'record'];

export function checkDriverOptions({ logger, level, mask }: DriverOptions): void {
  // Fails now, with the remedy, where a later wait would hang.
  realTimers();
  if (level !== undefined) checkOneOf('level', level, LEVELS);
  checkType('mask', mask, 'function');
  const methods = logger as Partial<Logger> | null | undefined;
  if (
    logger !== undefined &&
    (typeof methods?.trace !== 'function' || typeof methods.debug !== 'function')
  ) {
    throw new CcidError('INVALID_ARGUMENT', 'logger must have the methods trace and debug');
  }
}

/** Opens the one reader that matches, at slot 0 unless told otherwise. Takes a `ReaderInfo` too. */
export async function openReader(options: OpenOptions = {}): Promise<Reader> {
  const isInfo = (options as { descriptor?: unknown } | null)?.descriptor !== undefined;
  checkOptions(
    'openReader',
    options,
    isInfo ? [...KEYS, 'name', 'deviceNode', 'interfaceNumber', 'descriptor', 'unsupported'] : KEYS,
  );
  checkFilter(options);
  checkDriverOptions(options);
  const { device, quirks, record } = options;
  const opening = new Call();
  const unbind = bindCallOptions(opening, options);
  try {
    // Only an absent device means the real ones: null is more likely a mistake in a test.
    const profiles =
      device === undefined
        ? await opening.until(scan(quirks))
        : slotsOf(checkDevice(device), quirks);
    const profile = choose(profiles, options);
    const claiming = claimSlot(profile, record);
    const claim = await opening.until(claiming).catch((error: unknown) => {
      // A claim cannot be called off, only given back.
      claiming.then((late) => late.release()).catch(() => undefined);
      throw error;
    });
    return await startReader(profile, claim, options, opening);
  } finally {
    unbind();
  }
}

/** Gets a claimed reader ready, or else gives it back. */
export async function startReader(
  profile: SlotProfile,
  claim: SlotClaim,
  options: DriverOptions,
  opening: Call,
): Promise<Reader> {
  const { info } = profile;
  claim.secrets.add(options.mask);
  // A copy, since what the reader says at open holds for this opening alone.
  const slot = new Slot(claim, { ...profile }, options.logger && guarded(options.logger));
  try {
    claim.listen(slot);
    await opening.until(
      slot.queue.run(async (call) => {
        call.origin = 'driver';
        await slot.start(call);
        await applyFirmwareRule(slot, call);
        await learnPadLimits(slot, call);
      }, NO_OPTIONS),
    );
    if (slot.ended) throw slot.ended;
  } catch (error) {
    await slot.close();
    throw error;
  }
  slot.profile.level = options.level ?? slot.profile.level;
  slot.logger?.debug(
    {
      reader: info.name,
      slot: info.slot,
      exchangeLevel: slot.profile.level,
      firmware: slot.profile.firmware,
    },
    'reader opened',
  );
  return Reader.of(info, slot);
}
