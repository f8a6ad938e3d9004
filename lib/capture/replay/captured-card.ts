/** A card that gives the captured answers, from one reset to the next. */
import { EMPTY } from '../../bytes';
import { Chain, type Command, CommandType } from '../../ccid/messages';
import { encodeParameters, parametersFor } from '../../ccid/parameters';
import { SlotError } from '../../ccid/slot-errors';
import type { Atr } from '../../iso7816/atr';
import { DEFAULT_FI_DI } from '../../iso7816/rates';
import { seal } from '../../simulator/card/block';
import { readAtr } from '../../simulator/card/session';
import { CardT1 } from '../../simulator/card/t1';
import { MessageChain } from '../../simulator/core/chain';
import { fail } from '../../simulator/core/job';
import type { Outcome } from '../../simulator/core/slot';
import { NO_CHANCE } from '../../simulator/faults';
import { withLength } from '../../simulator/pad/pin-entry';
import { join } from '../formats/masked-bytes';
import type { DissectedCommand } from '../traffic/dissected';
import { prologueOf } from '../traffic/secure-command';
import type { ExchangeCursor } from './exchange-cursor';
import { type Exchange, padCommandOf } from './exchanges';

/** Gives an exchange's response, or fails as it did. */
type Answer = (exchange: Exchange) => Buffer;

/** What a short APDU takes. Some readers claim less than they send. */
const MIN_DATA = 261;

export class CapturedCard {
  readonly #atr: Atr;
  readonly #cursor: ExchangeCursor;
  readonly #chain: MessageChain;
  readonly #t1: CardT1;
  #protocol: number;
  /** Whether the driver frames T=1 itself; unknown until its first transfer. */
  #framed?: boolean;
  /** Gives the response to the command that T=1 is delivering. */
  #respond = (): Buffer => EMPTY;

  constructor(atr: Buffer, cursor: ExchangeCursor, maxData: number) {
    this.#atr = readAtr(atr);
    this.#cursor = cursor;
    this.#chain = new MessageChain(Math.max(maxData, MIN_DATA));
    this.#protocol = cursor.next?.protocol ?? this.#atr.protocols[0] ?? 0;
    const run = (): Promise<Buffer> => new Promise((resolve) => resolve(this.#respond()));
    this.#t1 = new CardT1(this.#atr.IFSC, this.#atr.edc, run);
  }

  parameters({ bMessageType, bProtocolNum, abData }: Command): Outcome {
    this.#protocol = bProtocolNum ?? this.#protocol;
    if (bMessageType === CommandType.SetParameters) return { bProtocolNum, abData };
    const parameters = parametersFor(this.#atr, this.#protocol, DEFAULT_FI_DI);
    return { bProtocolNum: this.#protocol, abData: encodeParameters(parameters) };
  }

  transfer(dissected: DissectedCommand, answer: Answer): Outcome | Promise<Outcome> {
    const { abData, wLevelParameter = Chain.whole } = dissected.message;
    if (dissected.role === 'pps') return { abData };
    const respond = (): Buffer =>
      answer(this.#cursor.take('APDU', join(dissected.pieces ?? []), this.#protocol));
    this.#framed = dissected.t1 !== undefined;
    if (this.#framed) return this.#sendBlock(abData, respond);
    const received = this.#chain.receive(wLevelParameter, abData);
    return Buffer.isBuffer(received) ? this.#chain.respond(respond()) : received;
  }

  secure(dissected: DissectedCommand, answer: Answer): Outcome | Promise<Outcome> {
    const exchange = this.#cursor.take('Secure', padCommandOf(dissected.abData), this.#protocol);
    const response = answer(exchange);
    if (!(this.#framed ?? exchange.framed)) return this.#chain.respond(response);
    // The block's content is of no account: it only keeps the sequence numbers in step.
    const inf = Buffer.of(0);
    const prologue = withLength(prologueOf(dissected.abData)?.bytes ?? EMPTY, inf);
    return this.#sendBlock(seal(prologue, inf, this.#atr.edc), () => response);
  }

  async #sendBlock(block: Buffer, respond: () => Buffer): Promise<Outcome> {
    this.#respond = respond;
    return { abData: (await this.#t1.receive(block, NO_CHANCE)) ?? fail(SlotError.ICC_MUTE) };
  }
}
