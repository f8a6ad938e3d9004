/** One card from its activation until it is removed, reset or powered off. It never comes back. */
import { EMPTY } from '../bytes';
import type { Call } from '../ccid/call';
import { now } from '../clock';
import { CcidError, hasCode } from '../errors';
import { parseApdu } from '../iso7816/apdu';
import type { Atr, Protocol, Voltage } from '../iso7816/atr';
import {
  asksForRepeat,
  type FollowUp,
  followUp,
  followWarning,
  isWarningToCase4,
  needsFollowUp,
} from '../iso7816/follow-up';
import { isOpenPgpCard, selectsOpenPgp } from '../iso7816/openpgp';
import type { SecretsPolicy } from '../secrets/policy';
import { ApduLog } from './apdu-log';
import type { Transport } from './transport';

/** A card's answer. */
export interface CardResponse {
  /** The data, without the status word. */
  data: Buffer;
  /** SW1 and SW2 as one number, such as 0x9000. Only with `raw` can there be none, which is -1. */
  sw: number;
}

/** What activation settled. */
export interface Link {
  atr: Atr;
  protocol: Protocol;
  /** Absent if the reader chose it. */
  voltage: Voltage | undefined;
  bitRate: number | undefined;
  transport: Transport;
}

/** What a session needs to know of its slot. */
export interface SessionSlot {
  readonly needsStatus: boolean;
  readonly secrets: SecretsPolicy;
  status(call: Call): Promise<unknown>;
}

const SUCCESS = 0x9000;
const NO_STATUS_WORD = -1;

/** Belgian identity cards need 10 ms between 6Cxx and the repeat, and a timer can be 1 ms early. */
const T0_REPEAT_PAUSE_MS = 11;

/** Which status words are followed up: none, 61xx and 6Cxx, or T=0's warnings as well. */
export type Following = 'none' | 'iso' | 'warnings';

export class Session {
  readonly startedAt = now();
  ended: CcidError | undefined;
  /** The card left the last command unanswered, so connecting again should reset it. */
  mute = false;
  /** PC/SC powered the card only to learn its ATR, and nobody has taken it since. */
  isSpare = false;
  /** The OpenPGP application is the card's only one or has been asked for, and so may be selected. */
  mayBeOpenPgp: boolean;
  readonly #slot: SessionSlot;
  readonly #log: ApduLog;
  #running: Call | undefined;

  constructor(
    slot: SessionSlot,
    readonly link: Link,
  ) {
    this.#slot = slot;
    this.mayBeOpenPgp = isOpenPgpCard(link.atr.historicalBytes);
    this.#log = new ApduLog(slot.secrets);
  }

  end(reason: CcidError): void {
    this.ended ??= reason;
    this.#running?.stop(reason);
  }

  /** Throws unless the card is still this one. */
  async confirm(call: Call): Promise<void> {
    if (this.#slot.needsStatus && !this.ended) await this.#slot.status(call);
    if (this.ended) throw this.ended;
  }

  /** Runs work that talks to the card, and says in a failure whether the card may have acted. */
  async perform<T>(work: (call: Call) => Promise<T>, call: Call): Promise<T> {
    if (this.#slot.needsStatus || this.ended) await this.confirm(call);
    this.#running = call;
    try {
      const result = await work(call);
      this.mute = false;
      return result;
    } catch (error) {
      this.mute ||= hasCode(error, 'CARD_MUTE');
      throw call.commits > 0 ? afterCommit(error) : error;
    } finally {
      this.#running = undefined;
    }
  }

  /** A command and its response. Inside `perform`. */
  transmit(
    command: Buffer,
    following: Following,
    call: Call,
    isPart = false,
  ): Promise<CardResponse> {
    this.#log.command(command, call);
    this.mayBeOpenPgp ||= selectsOpenPgp(command);
    return this.link.transport.transmit(command, call).then((first) => {
      if (following === 'none' && first.length === 1) return { data: first, sw: NO_STATUS_WORD };
      // Repeated by itself, a part of a chain would be another command.
      if (isPart && asksForRepeat(withStatusWord(first))) return this.#finish(first, call);
      const steps = this.#followUpOf(command, withStatusWord(first), following);
      return steps ? this.#follow(steps, first, call) : this.#finish(first, call);
    });
  }

  /** The response to a chain's last command, or to the first that the card refuses. Inside `perform`. */
  async transmitChain(chain: Buffer[], following: Following, call: Call): Promise<CardResponse> {
    for (let i = 0; ; i++) {
      const response = await this.transmit(chain[i] as Buffer, following, call, chain.length > 1);
      if (i === chain.length - 1 || response.sw !== SUCCESS) return response;
    }
  }

  #followUpOf(command: Buffer, first: Buffer, following: Following): FollowUp | undefined {
    if (following === 'none') return undefined;
    const { protocol } = this.link;
    if (needsFollowUp(first)) return followUp(parseApdu(command), first, protocol);
    const apdu = following === 'warnings' && protocol === 'T=0' ? parseApdu(command) : undefined;
    return apdu && isWarningToCase4(apdu, first) ? followWarning(apdu, first) : undefined;
  }

  async #follow(steps: FollowUp, first: Buffer, call: Call): Promise<CardResponse> {
    const { transport, protocol } = this.link;
    let step = steps.next();
    for (let response = first; !step.done; step = steps.next(response)) {
      if (protocol === 'T=0' && asksForRepeat(response)) await call.pause(T0_REPEAT_PAUSE_MS);
      response = withStatusWord(await transport.transmit(step.value, call));
    }
    return this.#finish(step.value, call);
  }

  #finish(response: Buffer, call: Call): CardResponse {
    this.#log.response(response, call);
    return toResponse(response);
  }
}

export function toResponse(bytes: Buffer): CardResponse {
  const end = withStatusWord(bytes).length - 2;
  return { data: end === 0 ? EMPTY : bytes.subarray(0, end), sw: bytes.readUInt16BE(end) };
}

export function withStatusWord(response: Buffer): Buffer {
  if (response.length >= 2) return response;
  throw new CcidError(
    'PROTOCOL_ERROR',
    `The reader reported success, but the response has ${response.length} bytes and so no status word.`,
  );
}

function afterCommit(error: unknown): unknown {
  if (!(error instanceof CcidError) || error.code === 'REPLAY_MISMATCH') return error;
  const details = { cause: error, bError: error.bError, mayHaveRun: true };
  const warning = 'The card may have carried out the command: find out before sending it again.';
  // These say what the caller has to do next, so they keep their codes.
  const code = hasCode(error, 'ABORTED', 'CARD_REMOVED', 'READER_REMOVED', 'READER_CLOSED')
    ? error.code
    : 'OUTCOME_UNKNOWN';
  return new CcidError(code, `${details.cause.message} ${warning}`, details);
}
