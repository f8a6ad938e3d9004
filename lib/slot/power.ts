/** Getting an ATR out of a card: ISO/IEC 7816-3, section 6.2, through IccPowerOn. */
import { EMPTY, parseHex } from '../bytes';
import type { Call } from '../ccid/call';
import { CommandType, IccStatus, iccStatusOf } from '../ccid/messages';
import type { Origin } from '../ccid/origin';
import { VendorSlotError } from '../ccid/slot-errors';
import { withCardQuirks } from '../discovery/card-quirks';
import { CcidError, hasCode } from '../errors';
import { type Atr, parseCardAtr, type Voltage, VOLTAGES } from '../iso7816/atr';
import { noCard, type Slot } from './slot';

export interface Powered {
  atr: Atr;
  /** Absent if the reader chose it. */
  voltage: Voltage | undefined;
  /** The reply itself gives reason to think that the slot is empty. */
  isDoubtful: boolean;
}

/** A card answers in a second or two, but libccid waits this long, and so some token may need it. */
const POWER_ON_TIMEOUT_MS = 60_000;

/** The contacts stay dead for 10 ms between two activations (6.2.4). A timer can be 1 ms early. */
const POWER_OFF_MS = 11;

/** What an ACR122U answers to a power-on when no tag is near. */
const STAND_IN_ATR = Buffer.of(0x3b, 0x00);

const ACSCCID_ORDER: readonly Voltage[] = [5, 1.8, 3];

/** Absent if the reader is to choose. */
type Supply = Voltage | undefined;

export function warmReset(slot: Slot, voltage: Supply, call: Call): Promise<Powered> {
  return reset(slot, voltage, call, slot.profile.quirk.powerOffFirst ? 'driver' : undefined);
}

export function coldReset(slot: Slot, voltage: Supply, call: Call): Promise<Powered> {
  return reset(slot, voltage, call, call.origin);
}

/** Tries voltages in turn until the card answers at one that it accepts. */
export async function powerUp(
  slot: Slot,
  wanted: readonly Voltage[] | undefined,
  call: Call,
  followsInsertion = false,
): Promise<Powered> {
  const { asAcsccid, powerOffFirst } = slot.profile.quirk;
  const voltages = voltagesToTry(slot, wanted);
  const asked = followsInsertion ? slot.statusAfterInsertion(call) : slot.status(call);
  const status = await asked.catch(ignoreSlotError);
  const seemsEmpty = status === undefined || status === 'absent';
  if (seemsEmpty && asAcsccid) throw noCard();
  // A status can be false, for some readers until they get a power-off. The power-on decides.
  if (seemsEmpty) await call.as('driver', () => slot.powerOff(call)).catch(ignoreSlotError);

  let failure: CcidError | undefined;
  let needsPowerOff = !seemsEmpty && ((status === 'active' && !asAcsccid) || powerOffFirst);
  for (const [i, voltage] of voltages.entries()) {
    try {
      if (needsPowerOff) await call.as('driver', () => deactivate(slot, call));
      // The caller asked for one power-on of a card. All others are the driver's affair.
      const origin = i === 0 && !seemsEmpty ? call.origin : 'driver';
      const powered = await call.as(origin, () => powerOn(slot, voltage, call));
      if (seemsEmpty && powered.isDoubtful) throw noCard();
      if (seemsEmpty) await slot.foundCard(call);
      // A card may answer at a voltage that its ATR then rules out (6.2.4).
      const accepted: Supply[] = powered.atr.voltages ?? [];
      const hasBetter =
        voltage !== undefined &&
        !accepted.includes(voltage) &&
        voltages.slice(i + 1).some((later) => accepted.includes(later));
      if (!hasBetter) return powered;
      needsPowerOff = true;
    } catch (error) {
      if (seemsEmpty && hasCode(error, 'NOT_SUPPORTED') && !slot.present) throw noCard();
      if (!isNoAnswer(error)) throw error;
      // A bad answer says more than silence does.
      if (!failure || (failure.code === 'CARD_MUTE' && error.code === 'INVALID_ATR'))
        failure = error;
      // A reader that reports a failure has taken the power away itself.
      needsPowerOff = !asAcsccid || error.bError === undefined;
    }
  }
  if (needsPowerOff) await call.as('driver', () => slot.powerOff(call));
  if (status === 'absent' && !slot.present) throw noCard();
  const tried = [...new Set(voltages)]
    .map((voltage) => (voltage ? `${voltage} V` : "the reader's choice"))
    .join(', ');
  throw new CcidError(
    failure?.code ?? 'CARD_MUTE',
    `The card gave no usable ATR (tried ${tried}). Check that it is the right way up and its contacts are clean. ${failure?.message ?? ''}`,
    { cause: failure, bError: failure?.bError },
  );
}

/** `powerOff` is the origin of the power-off that comes first, if one does. */
async function reset(
  slot: Slot,
  voltage: Supply,
  call: Call,
  powerOff: Origin | undefined,
): Promise<Powered> {
  if (powerOff) await call.as(powerOff, () => deactivate(slot, call));
  for (let round = 1; ; round++) {
    try {
      return await call.as(round === 1 ? call.origin : 'driver', () =>
        powerOn(slot, voltage, call),
      );
    } catch (error) {
      if (!isNoAnswer(error) || round >= (slot.profile.quirk.powerOnRounds ?? 1)) throw error;
    }
  }
}

/** Powers the card, or gives it a warm reset if it is powered already. */
async function powerOn(slot: Slot, voltage: Supply, call: Call): Promise<Powered> {
  const bPowerSelect = voltage === undefined ? 0 : VOLTAGES.indexOf(voltage) + 1;
  const request = {
    bMessageType: CommandType.IccPowerOn,
    bPowerSelect,
    abData: EMPTY,
    timeoutMs: POWER_ON_TIMEOUT_MS,
  };
  const reply = await slot.send(request, call).catch(async (error: unknown) => {
    const { leaveEmvMode } = slot.profile.quirk;
    if (
      !leaveEmvMode ||
      !hasCode(error, 'READER_ERROR') ||
      error.bError !== VendorSlotError.EMV_MODE_PROTOCOL
    )
      throw error;
    return call.as('driver', () =>
      slot.escape(parseHex(leaveEmvMode), call).then(() => slot.send(request, call)),
    );
  });
  const atr = withCardQuirks(parseCardAtr(reply.abData));
  if (atr.fault) call.logger?.debug({ cause: atr.fault }, 'using the ATR in spite of a fault');
  const isDoubtful = iccStatusOf(reply) === IccStatus.absent || reply.abData.equals(STAND_IN_ATR);
  return { atr, voltage, isDoubtful };
}

async function deactivate(slot: Slot, call: Call): Promise<void> {
  await slot.powerOff(call);
  await call.pause(POWER_OFF_MS);
}

/** For `catch`, around a command that a working reader may refuse. */
function ignoreSlotError(error: unknown): undefined {
  if (hasCode(error, 'READER_ERROR', 'NOT_SUPPORTED', 'CARD_MUTE') && error.bError !== undefined)
    return undefined;
  throw error;
}

function isNoAnswer(error: unknown): error is CcidError {
  return hasCode(error, 'CARD_MUTE', 'READER_ERROR', 'INVALID_ATR');
}

function voltagesToTry({ profile }: Slot, wanted: readonly Voltage[] | undefined): Supply[] {
  const { voltages, features, quirk } = profile;
  const automatic = features.autoVoltage || features.autoActivation || voltages.length === 0;
  // A reader that lists no voltage may have any.
  const own = (quirk.asAcsccid ? ACSCCID_ORDER : VOLTAGES).filter(
    (voltage) => voltages.length === 0 || voltages.includes(voltage),
  );
  const round =
    wanted?.filter((voltage) => voltages.includes(voltage)) ??
    (automatic ? [undefined, ...own] : own);
  if (round.length === 0) {
    throw new CcidError(
      'NOT_SUPPORTED',
      `The reader does not supply ${wanted?.join(' or ') ?? ''} V. It has: ${voltages.join(', ') || 'only its own choice'}.`,
    );
  }
  return Array.from({ length: quirk.powerOnRounds || 1 }, () => round).flat();
}
