/** A card's sessions from start to end. Each function runs inside a call of the slot's queue. */
import type { Call } from '../ccid/call';
import { CcidError } from '../errors';
import type { Protocol, Voltage } from '../iso7816/atr';
import type { Session } from '../tpdu/session';
import { activate } from './activation';
import { coldReset, powerUp, warmReset } from './power';
import type { Slot } from './slot';

/** What a caller insists on. */
export interface Wanted {
  voltages?: Voltage[];
  protocol?: Protocol;
  /** The caller acts on the `card` event with no pause. Going by time instead would make replays differ. */
  followsInsertion?: boolean;
}

/** The session of the card that is in, if it is powered and still answers. */
export async function currentSession(slot: Slot, call: Call): Promise<Session | undefined> {
  if (slot.session && !slot.session.ended) await slot.status(call);
  const { session } = slot;
  if (session?.mute) session.end(wasReset('stopped answering and was reset'));
  return session?.ended ? undefined : session;
}

/** A session for the application: the current one if it suits, or else a new one. */
export async function holdSession(slot: Slot, wanted: Wanted, call: Call): Promise<Session> {
  const current = await currentSession(slot, call);
  if (current?.isSpare && !suits(current, wanted))
    await call.as('driver', () => powerOffSession(slot, current, call));
  const session = current && !current.ended ? current : await startSession(slot, wanted, call);
  session.isSpare = false;
  slot.held = session;
  if (suits(session, wanted)) return session;
  throw new CcidError(
    'INVALID_ARGUMENT',
    'The card is already powered with another protocol or voltage. Power it off first.',
  );
}

function suits({ link }: Session, { voltages, protocol = link.protocol }: Wanted): boolean {
  return (
    protocol === link.protocol && (!link.voltage || (voltages?.includes(link.voltage) ?? true))
  );
}

export async function startSession(
  slot: Slot,
  { voltages, protocol, followsInsertion }: Wanted,
  call: Call,
): Promise<Session> {
  return activate(slot, await powerUp(slot, voltages, call, followsInsertion), protocol, call);
}

export async function resetSession(
  slot: Slot,
  session: Session,
  { cold, protocol }: { cold?: boolean; protocol?: Protocol },
  call: Call,
): Promise<Session> {
  await end(slot, session, 'reset', call);
  const powered = await (cold ? coldReset : warmReset)(slot, session.link.voltage, call);
  const next = await activate(slot, powered, protocol, call);
  next.mayBeOpenPgp ||= session.mayBeOpenPgp;
  return next;
}

export async function powerOffSession(slot: Slot, session: Session, call: Call): Promise<void> {
  await end(slot, session, 'powered off', call);
  await slot.powerOff(call);
}

export function wasReset(what: string): CcidError {
  return new CcidError('CARD_RESET', `The card ${what}. Connect again for a new Card.`);
}

async function end(slot: Slot, session: Session, how: string, call: Call): Promise<void> {
  // Power-on would wake any card, so even an unreported swap has to be ruled out.
  if (!session.ended) await slot.status(call);
  await session.confirm(call);
  call.commits++;
  session.end(wasReset(`was ${how}, and has lost its state`));
}
