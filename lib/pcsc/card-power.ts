/** The card's power and protocol, which all handles on a slot have in common. */
import type { Call } from '../ccid/call';
import { hasCode } from '../errors';
import type { Protocol } from '../iso7816/atr';
import {
  currentSession,
  powerOffSession,
  resetSession,
  startSession,
  wasReset,
} from '../slot/sessions';
import { noCard, type Slot } from '../slot/slot';
import type { Session } from '../tpdu/session';
import { CONSTANTS } from './constants';
import { Refusal } from './results';

const { SCARD_PROTOCOL_T0: T0, SCARD_PROTOCOL_T1: T1 } = CONSTANTS;

export const PROTOCOLS = { 'T=0': T0, 'T=1': T1 };

type Clearing = 'warm reset' | 'cold reset' | 'power off';

/** Its methods run inside a call of the slot's queue. */
export class CardPower {
  /** How often a handle has had the card reset or powered off. */
  resets = 0;
  readonly #slot: Slot;
  readonly #isServed: boolean;
  #negotiated: Session | undefined;
  /** The slot's count of removals when its card was first powered. */
  #poweredAt = -1;

  constructor(slot: Slot, isServed: boolean) {
    this.#slot = slot;
    this.#isServed = isServed;
  }

  /** The powered card's session. */
  get session(): Session | undefined {
    const { session } = this.#slot;
    return session?.ended ? undefined : session;
  }

  /** The same, once a connection has fixed its protocol. That holds until it is reset. */
  get negotiated(): Session | undefined {
    return this.#negotiated?.ended ? undefined : this.#negotiated;
  }

  /** Powers the card, unless it is powered already. */
  async on(call: Call): Promise<Session> {
    const slot = this.#slot;
    const current = await currentSession(slot, call);
    try {
      if (current) return current;
      if (this.#poweredAt === slot.removals) this.#asLater(call);
      return Object.assign(await startSession(slot, {}, call), { isSpare: true });
    } finally {
      if (slot.present) this.#poweredAt = slot.removals;
    }
  }

  /** The driver chose a protocol when it powered the card. Another one takes a new start. */
  async negotiate(protocols: number, call: Call): Promise<Session> {
    // Clients poll by connecting, and pcscd answers them without asking the reader.
    if (this.#isServed && !this.#slot.present) throw noCard();
    const session = await this.on(call);
    const { protocol: running, atr } = session.link;
    if (protocols & PROTOCOLS[running]) {
      session.isSpare = false;
      return (this.#negotiated = session);
    }
    const protocol: Protocol = protocols & T0 ? 'T=0' : 'T=1';
    const mismatch = new Refusal('PROTO_MISMATCH', `The card runs ${running}: allow that.`);
    const isOffered = atr.protocols.includes(protocols & T0 ? 0 : 1);
    if (this.negotiated || session === this.#slot.held || !isOffered) throw mismatch;
    await powerOffSession(this.#slot, session, this.#asLater(call));
    try {
      return (this.#negotiated = await startSession(this.#slot, { protocol }, call));
    } catch (error) {
      if (!hasCode(error, 'UNSUPPORTED_CARD')) throw error;
      // Nobody was using the card that was powered off.
      call.commits = 0;
      throw mismatch;
    }
  }

  /** For a handle, of which the others will be warned. */
  clear(how: Clearing, call: Call): Promise<void> {
    if (this.session) this.resets++;
    return this.#clear(how, call);
  }

  /** For a card that nobody is using. */
  off(call: Call): Promise<void> {
    return this.#clear('power off', call);
  }

  /** Makes the card forget its state. One that is not powered has none. */
  async #clear(how: Clearing, call: Call): Promise<void> {
    const { session } = this;
    if (!session) return;
    this.#asLater(call);
    try {
      if (how === 'power off') await powerOffSession(this.#slot, session, call);
      else await resetSession(this.#slot, session, { cold: how === 'cold reset' }, call);
    } finally {
      // Even if the reader failed, nobody may go on with a PIN that was verified before.
      session.end(wasReset('had to be reset'));
    }
  }

  /**
   * How often clients reconnect, and whether the card idles in between, varies from run to run. So
   * a server's recording holds it to each card's first power-on alone.
   */
  #asLater(call: Call): Call {
    if (this.#isServed) call.origin = 'driver';
    return call;
  }
}
