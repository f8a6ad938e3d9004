/** A PIN typed on the reader's pad, by PC_to_RDR_Secure. */
import { EMPTY, hex, parseHex } from '../bytes';
import type { Call } from '../ccid/call';
import { isBusy, isRefusal, SlotError, VendorSlotError } from '../ccid/slot-errors';
import type { SlotProfile } from '../discovery/profile';
import { CcidError, hasCode } from '../errors';
import { HEADER_LENGTH } from '../iso7816/apdu';
import { companionClass } from '../iso7816/class-byte';
import { isOpenPgpReference, kdfQuery, usesKdf } from '../iso7816/openpgp';
import { geometryOf, longestCommand } from '../pin/geometry';
import { adaptToPad, ANY_VALIDATION, escapesBefore, needsAdapting, type PinPad } from '../pin/pad';
import type { PadOutcome } from '../pin/result';
import {
  encodeSecure,
  entryCount,
  fieldAt,
  type PinOperation,
  type PinStructure,
} from '../pin/structure';
import { maskedHex } from '../secrets/policy';
import { type Session, withStatusWord } from '../tpdu/session';
import type { PinCommand } from '../tpdu/transport';
import type { Slot } from './slot';

const PAD_DEFAULT_SECONDS = 60;
const PAD_MARGIN_MS = 10_000;

/** Part 10's status words, which some pads send themselves. */
const PAD_OUTCOMES: Record<number, PadOutcome | undefined> = {
  0x6400: 'timeout',
  0x6401: 'cancelled',
  0x6402: 'mismatch',
};

const GEMALTO_FEATURES = Buffer.of(0x6a);
const GEMALTO_FEATURES_LENGTH = 21;

/** Longer than any pad waits, even one whose timeout starts over with each key. */
export function keypadTimeoutMs(bTimeOut: number, keys: number): number {
  return 1000 * (bTimeOut || PAD_DEFAULT_SECONDS) * keys + PAD_MARGIN_MS;
}

export function checkHasPad({ pad, bPINSupport }: SlotProfile, operation: PinOperation): void {
  if (pad.disabled)
    throw new CcidError(
      'NOT_SUPPORTED',
      `PIN entry is turned off for this reader, because ${pad.disabled}.`,
    );
  if (!(bPINSupport & (operation === 'verify' ? 1 : 2))) {
    throw new CcidError(
      'NOT_SUPPORTED',
      `This reader has no PIN pad that can ${operation === 'verify' ? 'verify' : 'change'} a PIN (bPINSupport is ${hex(bPINSupport)}h).`,
    );
  }
}

/** Adds what a Gemalto pad says about itself to the profile. Older ones refuse the question. */
export async function learnPadLimits(slot: Slot, call: Call): Promise<void> {
  const { profile } = slot;
  if (!profile.pad.gemaltoFeatures || !profile.bPINSupport) return;
  const reply = await slot.escape(GEMALTO_FEATURES, call).catch((error: unknown) => {
    if (error instanceof CcidError && error.bError !== undefined) return undefined;
    throw error;
  });
  if (reply?.length !== GEMALTO_FEATURES_LENGTH) return;
  const countsIndexes = (reply.readUInt8(8) & 0x04) !== 0;
  const { validation = ANY_VALIDATION, minLength = 0, maxLength = 0xff } = profile.pad;
  // It can narrow what the quirk table says, not widen it; a zero says nothing.
  profile.pad = {
    ...profile.pad,
    allIndexes: !countsIndexes,
    validation: validation & (reply.readUInt8(3) || validation),
    minLength: Math.max(minLength, reply.readUInt8(13)),
    maxLength: reply[14] ? Math.min(maxLength, reply[14]) : profile.pad.maxLength,
  };
}

/** Resolves to the card's response, or to the reason why the pad sent it nothing. */
export function enterPin(
  slot: Slot,
  session: Session,
  given: PinStructure,
  call: Call,
  isOpenPgp = false,
): Promise<Buffer | PadOutcome> {
  const { pad } = slot.profile;
  const structure = adaptToPad(given, pad);
  // Only the reply to Secure can say so: the same slot error on a later T=1 block proves nothing.
  let outcome: ReturnType<typeof declined>;
  const command: PinCommand = {
    encode: (bTeoPrologue = structure.bTeoPrologue) => encodeSecure({ ...structure, bTeoPrologue }),
    length: structure.abPINApdu.length,
    maxLength: longestCommand(given),
    entryMs: keypadTimeoutMs(given.bTimeOut, entryCount(given) * (geometryOf(given).maxLength + 1)),
    onFailure: (error: unknown) => (outcome = declined(error, pad)) !== undefined,
  };

  return session.perform(async () => {
    await call.as('driver', async () => {
      if (isOpenPgp || session.mayBeOpenPgp) await checkTakesDigits(session, given, call);
      if (pad.delayMs) await call.pause(pad.delayMs);
      for (const escape of escapesBefore(structure, pad)) await slot.escape(parseHex(escape), call);
    });
    if (needsAdapting(pad)) call.origin = 'adapted';
    // A template can hold a secret of the host's own, such as an unblocking code.
    call.secret = true;
    if (call.tracing)
      call.logger?.trace(
        {
          structure: encodeSecure({ ...structure, abPINApdu: EMPTY }).toString('hex'),
          template: maskedHex(structure.abPINApdu, HEADER_LENGTH),
        },
        'PIN entry',
      );
    try {
      const response = withStatusWord(await session.link.transport.secure(command, call));
      return (
        (command.answeredByPad ? PAD_OUTCOMES[response.readUInt16BE(0)] : undefined) ?? response
      );
    } catch (error) {
      if (outcome === undefined) throw error;
      call.commits = 0;
      if (outcome === 'refused') throw refusal(error as CcidError, structure, slot.profile);
      return outcome;
    }
  }, call);
}

/** An OpenPGP card may want a hash of the PIN. It would count the digits themselves as a wrong try. */
async function checkTakesDigits(
  session: Session,
  { abPINApdu: [cla = 0, , , p2] }: PinStructure,
  call: Call,
): Promise<void> {
  if (!isOpenPgpReference(p2)) return;
  const { data } = await session
    .transmit(kdfQuery(companionClass(cla)), 'iso', call)
    .finally(() => {
      // Whatever became of the query, no PIN has gone to the card.
      call.commits = 0;
    });
  if (!usesKdf(data)) return;
  throw new CcidError(
    'NOT_SUPPORTED',
    'This OpenPGP card is set up for KDF: it wants a hash of the PIN, which no PIN pad can make. No try was spent. Hash the PIN on the host, as GnuPG does, and send it with transmit().',
  );
}

function declined(error: unknown, pad: PinPad): PadOutcome | 'refused' | undefined {
  if (!hasCode(error, 'READER_ERROR', 'NOT_SUPPORTED') || error.bError === undefined)
    return undefined;
  const { bError } = error;
  if (bError === SlotError.PIN_CANCELLED) return 'cancelled';
  if (bError === SlotError.PIN_TIMEOUT) return 'timeout';
  if (pad.acsErrors && bError === VendorSlotError.PINS_DIFFER) return 'mismatch';
  return isRefusal(bError) || (pad.acsErrors && bError === SlotError.CMD_ABORTED)
    ? 'refused'
    : undefined;
}

function refusal(
  error: CcidError,
  structure: PinStructure,
  { firmware = '', oldFirmware }: SlotProfile,
): CcidError {
  const { bError = 0 } = error;
  if (isBusy(bError)) return error;
  const field = fieldAt(structure, bError === SlotError.CMD_ABORTED ? 0 : bError);
  const what =
    bError === SlotError.CMD_NOT_SUPPORTED
      ? 'PIN entry'
      : `the PIN structure${field ? `'s ${field}` : ''}`;
  const hint = oldFirmware
    ? ` Its firmware is ${firmware}; the vendor's driver offers PIN entry only from 4500 on.`
    : '';
  const code = bError === SlotError.CMD_NOT_SUPPORTED ? 'NOT_SUPPORTED' : 'INVALID_PIN_FORMAT';
  return new CcidError(
    code,
    `The reader refused ${what} (bError ${hex(bError)}h). No try was spent.${hint}`,
    { cause: error, bError },
  );
}
