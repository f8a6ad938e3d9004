/**
 * A card handle, with pcscd's rules.
 *
 * Among handles, `Sharing` decides whose turn it is. A transaction or an exclusive connection also
 * holds the slot's queue, which keeps out the application's own calls.
 */
import { CcidError, hasCode } from '../errors';
import { Card } from '../reader/card';
import { controlJob } from '../reader/control';
import { type Job, NO_OPTIONS, type Transaction } from '../slot/queue';
import { wasReset } from '../slot/sessions';
import type { Session } from '../tpdu/session';
import { PROTOCOLS } from './card-power';
import { CONSTANTS } from './constants';
import { BAD_CARD, GONE, Refusal } from './results';
import type { SharedSlot } from './shared-slot';

const {
  SCARD_SHARE_EXCLUSIVE: EXCLUSIVE,
  SCARD_SHARE_SHARED: SHARED,
  SCARD_SHARE_DIRECT: DIRECT,
  SCARD_PROTOCOL_RAW: RAW,
  SCARD_LEAVE_CARD: LEAVE,
  SCARD_RESET_CARD: RESET,
  SCARD_UNPOWER_CARD: UNPOWER,
  SCARD_EJECT_CARD: EJECT,
} = CONSTANTS;

const T0_OR_T1 = CONSTANTS.SCARD_PROTOCOL_T0 | CONSTANTS.SCARD_PROTOCOL_T1;
const UNDEFINED_PROTOCOL = 0;
/** What early releases of pcsc-lite had for "any protocol". */
const ANY_OLD = 0x1000;

/** FEATURE_VERIFY_PIN_DIRECT and FEATURE_MODIFY_PIN_DIRECT, which reach the card. */
const PIN_CONTROLS = [0x4233_0006, 0x4233_0007];
const READ_KEY = [0x4200_0820, 0x0031_2080];

/** libpcsclite asks again only every 100 ms, so waiting that long first hands the card over sooner. */
const PATIENCE_MS = 100;

const RAW_APDU = { raw: true };

/** Its calls must not overlap. */
export class Handle {
  readonly #shared: SharedSlot;
  readonly #keypad = new AbortController();
  #protocol = UNDEFINED_PROTOCOL;
  /** A direct connection may have none until it first needs one. It never moves on to another. */
  #session: Session | undefined;
  /** The slot's counts when it connected. */
  #removals = 0;
  #resets = 0;
  /** Transactions that it has begun and not ended. */
  #depth = 0;
  #hold: Transaction | undefined;
  /** The disposition of a disconnect that has yet to get its turn. */
  #owed: number | undefined;

  constructor(shared: SharedSlot) {
    this.#shared = shared;
  }

  /** Absent when not connected. */
  get shareMode(): number | undefined {
    return this.#shared.sharing.shareModeOf(this);
  }

  /** Whether it is connected to the card as that is now. */
  get holdsCard(): boolean {
    return this.#session !== undefined && !this.#session.ended;
  }

  /** Resolves to the active protocol. */
  async connect(shareMode: number, protocols: number): Promise<number> {
    checkConnection(shareMode, protocols);
    this.#shared.sharing.check(this);
    return this.#inTurn(() => this.#connect(shareMode, protocols, LEAVE), Infinity);
  }

  async reconnect(shareMode: number, protocols: number, initialization: number): Promise<number> {
    checkDisposition(initialization, UNPOWER);
    checkConnection(shareMode, protocols);
    try {
      return await this.#inTurn(() => this.#connect(shareMode, protocols, initialization));
    } catch (error) {
      throw hasCode(error, ...BAD_CARD) ? new Refusal('UNRESPONSIVE_CARD', error.message) : error;
    }
  }

  async disconnect(disposition: number): Promise<void> {
    checkDisposition(disposition, EJECT);
    if (clears(disposition)) {
      const how = disposition === RESET ? 'warm reset' : 'power off';
      this.#owed = disposition;
      const job: Job<void> = async (call) => {
        this.#owed = undefined;
        // The next card is somebody else's.
        const isSame = this.#removals === this.#shared.slot.removals;
        if (isSame && (this.#session ?? this.#shared.power.negotiated))
          await this.#shared.power.clear(how, call);
      };
      await this.#inTurn(() => this.#run(job), Infinity).catch((error: unknown) => {
        if (!hasCode(error, ...GONE)) throw error;
      });
    }
    this.#shared.sharing.set(this, undefined);
    this.#session = undefined;
    this.#setDepth(0);
  }

  /** For a client that has gone. What it left unfinished, a verified PIN for one, is not for the next. */
  async abandon(): Promise<void> {
    try {
      await this.disconnect(this.#owed ?? (this.#hold && !this.#warning() ? RESET : LEAVE));
    } finally {
      await this.disconnect(LEAVE);
    }
  }

  async beginTransaction(): Promise<void> {
    this.#throwIfWarned();
    return this.#inTurn(async () => {
      this.#setDepth(this.#depth + 1);
      try {
        await this.#takeHold();
        this.#throwIfWarned();
      } catch (error) {
        this.#setDepth(Math.max(this.#depth - 1, 0));
        throw error;
      }
    });
  }

  async endTransaction(disposition: number): Promise<void> {
    checkDisposition(disposition, EJECT);
    const depth = this.#depth;
    try {
      this.#throwIfWarned();
      await this.status();
      if (clears(disposition)) {
        const how = disposition === RESET ? 'warm reset' : 'cold reset';
        await this.#inTurn(() => this.#run((call) => this.#shared.power.clear(how, call)), 0);
      }
    } finally {
      this.#setDepth(Math.max(this.#depth - 1, 0));
    }
    if (depth === 0) throw new Refusal('NOT_TRANSACTED', 'No transaction is open.');
  }

  /** Rejects if the card is another's for now, or has been reset or removed. */
  status(): Promise<void> {
    return this.#inTurn(() => Promise.resolve().then(() => this.#throwIfWarned()));
  }

  transmit(command: Buffer, protocol: number): Promise<Buffer> {
    return this.#inTurn(async () => {
      const card = this.#card(this.#session ?? (await this.#bind()));
      if (protocol !== this.#protocol && protocol !== RAW && protocol !== ANY_OLD)
        throw new Refusal(
          'PROTO_MISMATCH',
          `protocol must be ${this.#protocol}, as connect gave it`,
        );
      const { data, sw } = await card.transmit(command, RAW_APDU);
      return sw < 0 ? data : Buffer.concat([data, Buffer.of(sw >> 8, sw & 0xff)]);
    });
  }

  control(data: Buffer, code: number): Promise<Buffer> {
    return this.#inTurn(async () => {
      const { slot } = this.#shared;
      const { signal } = this.#keypad;
      // The next card is powered as soon as it is in, and must not get a PIN meant for this one.
      if (PIN_CONTROLS.includes(code))
        return this.#card(this.#session ?? (await this.#bind())).control(code, data, { signal });
      const options = READ_KEY.includes(code) ? { signal } : NO_OPTIONS;
      return slot.queue.run(controlJob({ slot }, code, data, options), options, this.#hold);
    });
  }

  /** Ends the calls that wait for a person, now and from now on, and one that waits for its turn. */
  stopWaiting(): void {
    this.#keypad.abort();
    this.#shared.sharing.withdraw(this);
  }

  async #connect(shareMode: number, protocols: number, initialization: number): Promise<number> {
    const { slot, power, sharing } = this.#shared;
    const before = this.shareMode;
    sharing.check(this, shareMode);
    // Already now, so that nobody else is let in while the card is powered.
    sharing.set(this, shareMode);
    try {
      if (shareMode === EXCLUSIVE) await this.#takeHold();
      return await this.#run(async (call) => {
        if (clears(initialization))
          await power.clear(initialization === RESET ? 'warm reset' : 'cold reset', call);
        if (shareMode === DIRECT) await slot.status(call);
        else await power.negotiate(protocols & T0_OR_T1 || T0_OR_T1, call);
        return this.#connected(protocols);
      });
    } catch (error) {
      sharing.set(this, before);
      throw error;
    } finally {
      this.#setDepth(this.#depth);
    }
  }

  #connected(protocols: number): number {
    const { slot, power } = this.#shared;
    this.#removals = slot.removals;
    this.#resets = power.resets;
    this.#session = power.negotiated;
    const running = this.#session ? PROTOCOLS[this.#session.link.protocol] : UNDEFINED_PROTOCOL;
    return (this.#protocol = protocols === RAW ? RAW : running);
  }

  /** For a direct connection's first use of the card. The drop-in's takes whichever card is in by then. */
  #bind(): Promise<Session> {
    return this.#run(async (call) => {
      const { slot, power, isServed } = this.#shared;
      if (isServed) this.#throwIfWarned();
      const session = await power.on(call);
      if (!isServed) [this.#removals, this.#resets] = [slot.removals, power.resets];
      this.#throwIfWarned();
      session.isSpare = false;
      return (this.#session = session);
    });
  }

  #card(session: Session): Card {
    this.#throwIfWarned();
    return Card.of(this.#shared.slot, session, undefined, this.#hold);
  }

  #warning(): CcidError | undefined {
    const { slot, power } = this.#shared;
    if (slot.ended) return slot.ended;
    if (this.#removals !== slot.removals)
      return new CcidError('CARD_REMOVED', 'The card was removed. Connect again.');
    return (
      this.#session?.ended ?? (this.#resets === power.resets ? undefined : wasReset('was reset'))
    );
  }

  #throwIfWarned(): void {
    const warning = this.#warning();
    if (warning) throw warning;
  }

  async #takeHold(): Promise<void> {
    this.#hold ??= await this.#shared.slot.queue.begin(() => Promise.resolve(), NO_OPTIONS);
  }

  /** Also lets go of the slot's queue, if nothing needs that held any more. */
  #setDepth(depth: number): void {
    const shared = this.#shared;
    this.#depth = depth;
    if (depth > 0) {
      shared.sharing.lock(this, () => this.#setDepth(0));
      return;
    }
    if (this.#hold && this.shareMode !== EXCLUSIVE) {
      shared.slot.queue.release(this.#hold);
      this.#hold = undefined;
    }
    shared.sharing.unlock(this);
  }

  #inTurn<T>(action: () => Promise<T>, ms = PATIENCE_MS): Promise<T> {
    return this.#shared.sharing.inTurn(this, ms, action);
  }

  #run<T>(job: Job<T>): Promise<T> {
    return this.#shared.slot.queue.run(job, NO_OPTIONS, this.#hold);
  }
}

/** No CCID reader that we know can eject a card, and pcscd leaves it as it is. */
function clears(disposition: number): boolean {
  return disposition === RESET || disposition === UNPOWER;
}

function checkDisposition(disposition: number, highest: number): void {
  if (disposition > highest)
    throw new Refusal('INVALID_VALUE', 'disposition must be one of the SCARD_..._CARD constants');
}

function checkConnection(shareMode: number, protocols: number): void {
  if (![EXCLUSIVE, SHARED, DIRECT].includes(shareMode))
    throw new Refusal('INVALID_VALUE', 'share_mode must be one of the SCARD_SHARE_ constants');
  if (shareMode !== DIRECT && !(protocols & (T0_OR_T1 | RAW | ANY_OLD)))
    throw new Refusal('PROTO_MISMATCH', 'protocol must allow T=0 or T=1');
}
