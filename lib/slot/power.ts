/** Getting an ATR out of a card: ISO/IEC 7816-3, section 6.2, through IccPowerOn. */
import { EMPTY, parseHex } from '../bytes';
import type { Call } from '../ccid/call';
import { CommandType } from '../ccid/messages';
import { VendorSlotError } from '../ccid/slot-errors';
import { CcidError, hasCode } from '../errors';
import { type Atr, parseAtr, type Voltage, VOLTAGES } from '../iso7816/atr';
import { noCard, type Slot } from './slot';

export interface Powered {
  atr: Atr;
  /** Absent if the reader chose it. */
  voltage: Voltage | undefined;
}

const POWER_ON_TIMEOUT_MS = 10_000;

/** How long the contacts stay dead between two activations (6.2.4). */
const POWER_OFF_MS = 10;

/** Powers the card, or gives it a warm reset if it is powered already. */
export async function reset(
  slot: Slot,
  voltage: Voltage | undefined,
  call: Call,
): Promise<Powered> {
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
  return { atr: parseAtr(reply.abData), voltage };
}

export async function coldReset(
  slot: Slot,
  voltage: Voltage | undefined,
  call: Call,
): Promise<Powered> {
  await deactivate(slot, call);
  return reset(slot, voltage, call);
}

async function deactivate(slot: Slot, call: Call): Promise<void> {
  await slot.powerOff(call);
  await call.pause(POWER_OFF_MS);
}

/** Tries voltages in turn until the card answers at one that it accepts. */
export async function powerUp(
  slot: Slot,
  wanted: readonly Voltage[] | undefined,
  call: Call,
): Promise<Powered> {
  const voltages = voltagesToTry(slot, wanted);
  const status = await slot.status(call);
  if (status === 'absent') throw noCard();

  let failure: CcidError | undefined;
  for (const [i, voltage] of voltages.entries()) {
    const wasPowered = i > 0 || status === 'active' || slot.profile.quirk.powerOffFirst;
    try {
      if (wasPowered) await call.as('driver', () => deactivate(slot, call));
      // The caller asked for one power-on. How many it takes is the driver's affair.
      const powered = await call.as(i === 0 ? call.origin : 'driver', () =>
        reset(slot, voltage, call),
      );
      // A card may answer at a voltage that its ATR then rules out (6.2.4).
      const accepted: (Voltage | undefined)[] = powered.atr.voltages ?? [];
      const hasBetter =
        voltage !== undefined &&
        !accepted.includes(voltage) &&
        voltages.slice(i + 1).some((later) => accepted.includes(later));
      if (!hasBetter) return powered;
    } catch (error) {
      if (!hasCode(error, 'CARD_MUTE', 'READER_ERROR', 'INVALID_ATR')) throw error;
      // A bad answer says more than silence does.
      if (!failure || (failure.code === 'CARD_MUTE' && error.code === 'INVALID_ATR'))
        failure = error;
    }
  }
  await call.as('driver', () => slot.powerOff(call));
  const tried = [...new Set(voltages)]
    .map((voltage) => (voltage ? `${voltage} V` : "the reader's choice"))
    .join(', ');
  throw new CcidError(
    failure?.code ?? 'CARD_MUTE',
    `The card gave no usable ATR (tried ${tried}). Check that it is the right way up and its contacts are clean. ${failure?.message ?? ''}`,
    { cause: failure, bError: failure?.bError },
  );
}

function voltagesToTry(
  { profile }: Slot,
  wanted: readonly Voltage[] | undefined,
): (Voltage | undefined)[] {
  const { voltages, features, quirk } = profile;
  const automatic = features.autoVoltage || features.autoActivation || voltages.length === 0;
  const round =
    wanted?.filter((voltage) => voltages.includes(voltage)) ??
    (automatic ? [undefined, ...voltages] : voltages);
  if (round.length === 0) {
    throw new CcidError(
      'NOT_SUPPORTED',
      `The reader does not supply ${wanted?.join(' or ') ?? ''} V. It has: ${voltages.join(', ') || 'only its own choice'}.`,
    );
  }
  return Array.from({ length: quirk.powerOnRounds || 1 }, () => round).flat();
}
