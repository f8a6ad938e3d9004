/** A card that gives the captured answers, from one reset to the next. */
import { EMPTY } from '../../bytes';
import { Chain, type Command, CommandType } from '../../ccid/messages';
import { encodeParameters, parametersFor } from '../../ccid/parameters';
import { SlotError } from '../../ccid/slot-errors';
import type { Atr } from '../../iso7816/atr';
import { DEFAULT_FI_DI } from '../../iso7816/rates';
import { MAX_INF_LENGTH } from '../../iso7816/t1-block';
import { seal } from '../../simulator/card/block';
import { readAtr } from '../../simulator/card/session';
import { CardT1, type SequenceNumbers } from '../../simulator/card/t1';
import { MessageChain } from '../../simulator/core/chain';
import { fail } from '../../simulator/core/job';
import type { Outcome } from '../../simulator/core/slot';
import { NO_CHANCE } from '../../simulator/faults';
import { withLength } from '../../simulator/pad/pin-entry';
import type { DissectedCommand } from '../traffic/dissected';
import { prologueOf } from '../traffic/secure-command';
import type { Exchange } from './exchange';

/** What a short APDU takes. Some readers claim less than they send. */
const MIN_DATA = 261;

export class CapturedCard {
  /** The value of T. */
  protocol: number;
  readonly #atr: Atr;
  readonly #chain: MessageChain;
  readonly #t1: CardT1;
  /** Whether the driver frames T=1 itself; unknown until its first transfer. */
  #framed?: boolean;
  /** Gives the response to the command that T=1 is delivering. */
  #respond = (): Buffer => EMPTY;

  /** With `numbers`, it takes over a T=1 link that is in use. */
  constructor(atr: Buffer, maxData: number, numbers?: SequenceNumbers) {
    this.#atr = readAtr(atr);
    this.#chain = new MessageChain(Math.max(maxData, MIN_DATA));
    this.protocol = this.#atr.protocols[0] ?? 0;
    const run = (): Promise<Buffer> => new Promise((resolve) => resolve(this.#respond()));
    this.#t1 = new CardT1(MAX_INF_LENGTH, this.#atr.edc, run, numbers);
  }

  parameters({ bMessageType, bProtocolNum, abData }: Command): Outcome {
    this.protocol = bProtocolNum ?? this.protocol;
    if (bMessageType === CommandType.SetParameters) return { bProtocolNum, abData };
    const parameters = parametersFor(this.#atr, this.protocol, DEFAULT_FI_DI);
    return { bProtocolNum: this.protocol, abData: encodeParameters(parameters) };
  }

  /** Takes an XfrBlock. `respond` is called if that completes an APDU. */
  transfer(command: DissectedCommand, respond: () => Buffer): Outcome | Promise<Outcome> {
    const { abData, wLevelParameter = Chain.whole } = command.message;
    if (command.role === 'pps') return { abData };
    this.#framed = command.t1 !== undefined;
    if (this.#framed) return this.#sendBlock(abData, respond);
    const received = this.#chain.receive(wLevelParameter, abData);
    return Buffer.isBuffer(received) ? this.#chain.respond(respond()) : received;
  }

  /** Takes a Secure. `isFramed` counts only if no transfer has shown whether the driver runs T=1. */
  secure(
    command: DissectedCommand,
    response: Buffer,
    isFramed = false,
  ): Outcome | Promise<Outcome> {
    if (!(this.#framed ?? isFramed)) return this.#chain.respond(response);
    // The block's content is of no account: it only keeps the sequence numbers in step.
    const inf = Buffer.of(0);
    const prologue = withLength(prologueOf(command.abData)?.bytes ?? EMPTY, inf);
    return this.#sendBlock(seal(prologue, inf, this.#atr.edc), () => response);
  }

  async #sendBlock(block: Buffer, respond: () => Buffer): Promise<Outcome> {
    this.#respond = respond;
    return { abData: (await this.#t1.receive(block, NO_CHANCE)) ?? fail(SlotError.ICC_MUTE) };
  }
}

/** The slot error for an exchange with no response. A mute card ends a T=0 session, which is wrong where the captured one went on. */
export function errorOf({ failure, followedBy }: Exchange, { t1 }: DissectedCommand): number {
  if (failure) return failure.bError;
  return followedBy === 'exchange' && !t1 ? SlotError.CMD_ABORTED : SlotError.ICC_MUTE;
}
