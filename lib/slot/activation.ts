/** From an ATR to a working link: protocol, rate and parameters, each as dwFeatures demands. */
import { EMPTY } from '../bytes';
import type { Call } from '../ccid/call';
import { CommandType, type Reply } from '../ccid/messages';
import { encodeParameters, parametersFor, parseParameters } from '../ccid/parameters';
import { isRefusal } from '../ccid/slot-errors';
import { UNREADABLE } from '../discovery/profile';
import { CcidError, hasCode, messageOf } from '../errors';
import type { Atr, Protocol } from '../iso7816/atr';
import { agreedFiDi, encodePps } from '../iso7816/pps';
import { bitRate, DEFAULT_FI_DI, factorsOf } from '../iso7816/rates';
import { t0TimeoutMs, t1TimeoutMs } from '../iso7816/timing';
import { ApduTransport } from '../tpdu/apdu-transport';
import { type Link, Session } from '../tpdu/session';
import { T0Transport } from '../tpdu/t0-transport';
import { T1Transport } from '../tpdu/t1-transport';
import { coldReset, type Powered, warmReset } from './power';
import { claimsRate, proposedFiDi } from './rate';
import type { Slot } from './slot';

/** Each is tried after a reset if the one before fails. The last leaves card and reader as they are. */
const STRATEGIES = ['fastest', 'default rate', 'as reset'] as const;
type Strategy = (typeof STRATEGIES)[number];

interface Mode {
  /** The value of T. */
  protocol: number;
  /** Absent if the reader chose the rate and did not tell. */
  fiDi?: number;
}

/** A PPS response can take the initial waiting time before each byte, a second each. */
const NEGOTIATION_TIMEOUT_MS = 8000;

/** A reader that runs T=1 itself may chain, retry and grant WTX without a word to us. */
const BLOCKS_PER_MESSAGE = 32;

/** Brings a card that has just answered to reset into use, as the slot's new session. */
export async function activate(
  slot: Slot,
  first: Powered,
  protocol: Protocol | undefined,
  call: Call,
): Promise<Session> {
  const activation = new Activation(
    slot,
    protocol === undefined ? undefined : Number(protocol === 'T=1'),
    call,
  );
  const failures: CcidError[] = [];
  for (const strategy of STRATEGIES) {
    try {
      const link = await call.as('driver', async () =>
        activation.attempt(
          failures.length > 0 ? await coldReset(slot, first.voltage, call) : first,
          strategy,
        ),
      );
      call.logger?.debug(
        {
          atr: link.atr.bytes.toString('hex'),
          protocol: link.protocol,
          voltage: link.voltage,
          bitRate: link.bitRate,
        },
        'card activated',
      );
      return (slot.session = new Session(slot, link));
    } catch (error) {
      if (
        !hasCode(
          error,
          'CARD_MUTE',
          'READER_ERROR',
          'PROTOCOL_ERROR',
          'NOT_SUPPORTED',
          'TIMEOUT',
        ) ||
        call.reason
      )
        throw error;
      call.logger?.debug({ strategy, cause: messageOf(error) }, 'negotiation failed');
      failures.push(error);
    }
  }
  const reasons = new Set(failures.map(({ message }) => message));
  if (slot.profile.firmware === UNREADABLE)
    reasons.add(
      "The reader's firmware could not be read, so its level was guessed: try the 'level' option.",
    );
  const [cause] = failures;
  throw new CcidError(
    cause?.code ?? 'CARD_MUTE',
    `The card could not be set up. ${[...reasons].join(' ')}`,
    { cause, bError: cause?.bError },
  );
}

class Activation {
  readonly #slot: Slot;
  readonly #wanted: number | undefined;
  readonly #call: Call;

  constructor(slot: Slot, wanted: number | undefined, call: Call) {
    this.#slot = slot;
    this.#wanted = wanted;
    this.#call = call;
  }

  async attempt(powered: Powered, strategy: Strategy): Promise<Link> {
    let { atr } = powered;
    if (this.#objection(atr, strategy, false)) {
      // A card in specific mode may come out of a warm reset in negotiable mode (ISO 7816-3, 6.3.1).
      ({ atr } = await warmReset(this.#slot, powered.voltage, this.#call));
      const objection = this.#objection(atr, strategy, true);
      if (objection)
        throw new CcidError(
          'UNSUPPORTED_CARD',
          `The card stays in a specific mode that cannot be run: ${objection}. Try another reader.`,
        );
    }
    const mode = await this.#negotiate(atr, strategy);
    if (mode.protocol > 1 || (this.#wanted ?? mode.protocol) !== mode.protocol) {
      throw new CcidError(
        'UNSUPPORTED_CARD',
        `The card could be run only in T=${mode.protocol} on this reader.`,
      );
    }
    return this.#link({ ...powered, atr }, mode);
  }

  /**
   * Why the card's specific mode should not be run, if it has one. Descriptors understate their
   * rates, so as a last resort the reader is left to try.
   */
  #objection(
    { specificMode, fiDi }: Atr,
    strategy: Strategy,
    isLastResort: boolean,
  ): string | undefined {
    if (!specificMode) return undefined;
    const { profile } = this.#slot;
    const { features, level, quirk, clockKHz } = profile;
    const { protocol, implicit } = specificMode;
    if (!this.#candidates([protocol]).length) return `it is fixed to T=${protocol}`;
    if (features.autoNegotiation) return undefined;

    const setsOwnRate = level !== 'tpdu' && (features.autoPps || features.autoConfiguration);
    const isFirst = strategy === 'fastest';
    if (setsOwnRate && (isLastResort || (isFirst && quirk.maxDataRate === undefined)))
      return undefined;
    if (implicit) return 'its ATR does not state its rate';
    if (!factorsOf(fiDi)) return isLastResort ? undefined : 'its rate is a reserved one';
    const rate = bitRate(fiDi, clockKHz);
    const mayTry = claimsRate(profile, fiDi) || (isLastResort && !quirk.asAcsccid);
    return rate === bitRate(DEFAULT_FI_DI, clockKHz) || (isFirst && mayTry)
      ? undefined
      : `it is fixed to ${Math.round(rate)} bit/s`;
  }

  /** Of the protocols on offer, those that could be used, the better one first. */
  #candidates(offered: number[]): number[] {
    const { protocols, level } = this.#slot.profile;
    const possible = [1, 0].filter((t) => offered.includes(t) && (this.#wanted ?? t) === t);
    const claimed = possible.filter((t) => protocols.includes(t));
    // Above TPDU level the protocol is the reader's affair, and tokens misstate theirs.
    return claimed.length > 0 || level === 'tpdu' ? claimed : possible;
  }

  async #negotiate(atr: Atr, strategy: Strategy): Promise<Mode> {
    const { features, quirk, level } = this.#slot.profile;
    const offered = atr.specificMode ? [atr.specificMode.protocol] : atr.protocols;
    const initial = {
      protocol: offered[0] ?? 0,
      fiDi: atr.specificMode && factorsOf(atr.fiDi) ? atr.fiDi : DEFAULT_FI_DI,
    };
    const [protocol] = this.#candidates(offered);
    if (protocol === undefined) {
      const needed = this.#wanted === undefined ? this.#slot.profile.protocols : [this.#wanted];
      throw new CcidError(
        'UNSUPPORTED_CARD',
        `The card offers T=${offered.join(', T=')}; on this reader, with these options, it needs T=${needed.join(' or T=')}.`,
      );
    }
    if (features.autoNegotiation)
      return (strategy === 'as reset' ? undefined : await this.#ask(offered)) ?? { protocol };
    // acsccid never goes on without SetParameters.
    if (strategy === 'as reset' && !quirk.asAcsccid) return initial;

    const target =
      atr.specificMode || quirk.noPps || strategy === 'as reset'
        ? initial
        : {
            protocol,
            fiDi:
              strategy === 'fastest'
                ? await proposedFiDi(this.#slot, atr.fiDi, this.#call)
                : DEFAULT_FI_DI,
          };
    const changes = target.protocol !== initial.protocol || target.fiDi !== initial.fiDi;
    const ownPps = changes && !features.autoPps;
    const fiDi = ownPps ? await this.#pps(atr, target.protocol, target.fiDi) : target.fiDi;
    try {
      const abData = encodeParameters(parametersFor(atr, target.protocol, fiDi));
      const reply = await this.#send(CommandType.SetParameters, abData, target.protocol);
      // A reader that ran the PPS itself may have got less than we asked for.
      return (
        (features.autoPps ? modeOf(reply, offered) : undefined) ?? {
          protocol: target.protocol,
          fiDi,
        }
      );
    } catch (error) {
      // A rate that the reader neither claims nor takes is worth a warm reset.
      const isUnclaimed = strategy === 'fastest' && !claimsRate(this.#slot.profile, fiDi);
      const harmless =
        !ownPps && !isUnclaimed && (level !== 'tpdu' || (!changes && fiDi === DEFAULT_FI_DI));
      if (!harmless || !wasRefused(error)) throw error;
      return (await this.#ask(offered)) ?? { protocol: initial.protocol };
    }
  }

  async #pps({ interfaceBytes }: Atr, protocol: number, fiDi: number): Promise<number> {
    // acsccid sends PPS1 whenever the card has TA1, even for the default rate.
    const echoesTa1 =
      this.#slot.profile.quirk.asAcsccid === true && interfaceBytes[0]?.TA !== undefined;
    const reply = await this.#send(
      CommandType.XfrBlock,
      encodePps(protocol, fiDi, echoesTa1 || fiDi !== DEFAULT_FI_DI),
    );
    return agreedFiDi(protocol, fiDi, reply.abData);
  }

  /** The mode that the reader has settled on, if there was a choice and it will say. */
  async #ask(offered: number[]): Promise<Mode | undefined> {
    if (offered.length === 1 || this.#slot.profile.quirk.asAcsccid) return undefined;
    try {
      return modeOf(await this.#send(CommandType.GetParameters, EMPTY), offered);
    } catch (error) {
      if (wasRefused(error)) return undefined;
      throw error;
    }
  }

  #send(bMessageType: CommandType, abData: Buffer, bProtocolNum?: number): Promise<Reply> {
    return this.#slot.send(
      { bMessageType, bProtocolNum, abData, timeoutMs: NEGOTIATION_TIMEOUT_MS },
      this.#call,
    );
  }

  async #link({ atr, voltage }: Powered, { protocol, fiDi }: Mode): Promise<Link> {
    const slot = this.#slot;
    const { level, clockKHz, quirk } = slot.profile;
    const common = {
      atr,
      voltage,
      protocol: protocol === 1 ? 'T=1' : 'T=0',
      bitRate: fiDi === undefined ? undefined : Math.round(bitRate(fiDi, clockKHz)),
    } as const;
    const timeoutOf = (derive: typeof t0TimeoutMs, times = 1): number =>
      times * derive(atr, fiDi ?? DEFAULT_FI_DI, clockKHz) + (quirk.extraTimeoutMs ?? 0);
    if (protocol === 1 && level === 'tpdu') {
      const transport = new T1Transport(slot, atr, timeoutOf(t1TimeoutMs));
      await transport.start(this.#call);
      return { ...common, transport };
    }
    const timeoutMs =
      protocol === 0 ? timeoutOf(t0TimeoutMs) : timeoutOf(t1TimeoutMs, BLOCKS_PER_MESSAGE);
    const transport =
      protocol === 0 && level !== 'extended-apdu'
        ? new T0Transport(slot, timeoutMs)
        : new ApduTransport(slot, timeoutMs);
    return { ...common, transport };
  }
}

function wasRefused(error: unknown): boolean {
  return error instanceof CcidError && error.bError !== undefined && isRefusal(error.bError);
}

function modeOf({ bProtocolNum: protocol, abData }: Reply, offered: number[]): Mode | undefined {
  if (protocol === undefined || !offered.includes(protocol)) return undefined;
  try {
    const fiDi = parseParameters(protocol, abData).bmFindexDindex;
    return factorsOf(fiDi) && { protocol, fiDi };
  } catch {
    return undefined; // Many readers send these bytes empty or wrong.
  }
}
