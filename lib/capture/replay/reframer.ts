/**
 * Carries an exchange that a recording lacks, or has in other messages: the driver may cut an APDU
 * into other blocks than it did, or work at another exchange level. A stand-in for the card takes
 * the driver's messages, and the APDU in them is what counts.
 */
import { EMPTY } from '../../bytes';
import { CommandType } from '../../ccid/messages';
import { isExtended } from '../../iso7816/apdu';
import { toShortApdus } from '../../iso7816/t0';
import { nsOf } from '../../iso7816/t1-block';
import { fail } from '../../simulator/core/job';
import type { Outcome } from '../../simulator/core/slot';
import { firstDifference, join, type MaskedBytes } from '../formats/masked-bytes';
import type { DissectedCommand } from '../traffic/dissected';
import { dissectAll } from '../traffic/dissector';
import type { CcidEvent } from '../traffic/events';
import { CapturedCard, errorOf } from './captured-card';
import { prologueIn } from './comparison';
import type { Exchange } from './exchange';
import { extractExchanges } from './exchanges';
import { messageMismatch, mismatch, showExchange } from './mismatch';
import type { Playback } from './playback';
import { replyTo } from './player';
import type { SetUpAnswers } from './set-up-answers';
import { isCommand, type Timeline } from './timeline';

/** An exchange of the application's, with the indexes of its messages. */
interface Recorded {
  exchange: Exchange;
  indexes: number[];
}

interface StandIn {
  card: CapturedCard;
  /** Gives the response, once the card has the whole APDU. */
  respond: (last: DissectedCommand) => Buffer;
}

export class Reframer {
  readonly #timeline: Timeline;
  readonly #playback: Playback;
  readonly #setUp: SetUpAnswers;
  readonly #maxData: number;
  /** By slot, until the driver starts on something else. */
  readonly #standIns = new Map<number, StandIn>();
  /** The recorded exchange that the message at hand has completed. */
  #taken?: Exchange;

  constructor(timeline: Timeline, playback: Playback, setUp: SetUpAnswers, maxData: number) {
    this.#timeline = timeline;
    this.#playback = playback;
    this.#setUp = setUp;
    this.#maxData = maxData;
  }

  /** Whether the message belongs to an exchange that a stand-in is carrying. */
  isContinuedBy(command: DissectedCommand): boolean {
    const { bMessageType, bSlot } = command.message;
    if (bMessageType === CommandType.IccPowerOn || startsExchange(command))
      this.#standIns.delete(bSlot);
    return bMessageType === CommandType.XfrBlock && this.#standIns.has(bSlot);
  }

  continueWith(command: DissectedCommand): Promise<void> {
    const { card, respond } = this.#standIns.get(command.message.bSlot) as StandIn;
    return this.#answer(command, () => card.transfer(command, () => respond(command)));
  }

  /** Starts on an APDU of the driver's own. */
  driversApdu(first: DissectedCommand): Promise<void> {
    this.#standIn(first, (last) => this.#setUp.respond(last, this.#timeline.nextRequiredPacket));
    return this.continueWith(first);
  }

  /** Starts on an APDU of the application's, if the recording has one next. */
  apdu(first: DissectedCommand): Promise<void> | undefined {
    const { bMessageType, bSlot } = first.message;
    const recorded = this.#next(bSlot);
    if (
      bMessageType !== CommandType.XfrBlock ||
      !startsExchange(first) ||
      recorded?.exchange.kind !== 'APDU'
    )
      return undefined;
    this.#standIn(first, (last) => this.#respond(recorded, first, last));
    return this.continueWith(first);
  }

  /** Answers a Secure that is known to be the recording's next command. */
  pinEntry(command: DissectedCommand): Promise<void> {
    const recorded = this.#next(command.message.bSlot) as Recorded;
    const card = this.#standIn(command, () => EMPTY);
    const isFramed = prologueIn(command.frame) !== undefined;
    return this.#answer(command, () =>
      card.secure(command, this.#take(recorded, command), isFramed),
    );
  }

  #standIn(first: DissectedCommand, respond: StandIn['respond']): CapturedCard {
    const { bSlot } = first.message;
    const atr = this.#setUp.card(bSlot, this.#timeline.nextRequiredPacket)?.atr ?? EMPTY;
    const nr = nsOf(prologueIn(first.frame)?.[1] ?? 0);
    const card = new CapturedCard(atr, this.#maxData, {
      ns: this.#playback.numbering(bSlot).cardNs.live,
      nr,
    });
    this.#standIns.set(bSlot, { card, respond });
    return card;
  }

  async #answer(command: DissectedCommand, work: () => Outcome | Promise<Outcome>): Promise<void> {
    const playback = this.#playback;
    const reply = await replyTo(command, work, () => playback.statuses.of(command.message.bSlot));
    const { abandoned, response, duration = 0 } = this.#taken ?? {};
    this.#taken = undefined;
    playback.run();
    // The caller gave up on it then, and will again.
    if (response || !abandoned) playback.send(reply, duration / 1000);
  }

  #respond(recorded: Recorded, first: DissectedCommand, last: DissectedCommand): Buffer {
    const { exchange } = recorded;
    const apdu = join(last.pieces ?? []);
    const at = firstDifference(exchange.command, apdu.bytes);
    const response =
      at === undefined ? this.#take(recorded, last) : this.#respondInShortApdus(apdu, last);
    if (response) return response;
    const { events, nextRequired } = this.#timeline;
    throw first === last && !exchange.framed === !first.t1
      ? messageMismatch(events, nextRequired, first, this.#playback.secrets)
      : mismatch(
          { ...showExchange(exchange, this.#playback.secrets), packet: exchange.packet },
          showExchange({ kind: 'APDU', command: apdu }, this.#playback.secrets),
          at,
        );
  }

  /** Below extended APDU level, T=0 carried an extended APDU in short ones. */
  #respondInShortApdus({ bytes }: MaskedBytes, last: DissectedCommand): Buffer | undefined {
    const { bSlot } = last.message;
    const card = this.#setUp.card(bSlot, this.#timeline.nextRequiredPacket);
    if (card?.protocol !== 0 || !isExtended(bytes)) return undefined;
    let response: Buffer | undefined;
    for (const short of toShortApdus(bytes, this.#maxData)) {
      const recorded = this.#next(bSlot);
      if (!recorded || firstDifference(recorded.exchange.command, short) !== undefined)
        return undefined;
      response = this.#take(recorded, last);
      if (response.toString('hex') !== '9000') break;
    }
    return response;
  }

  /** The exchange that starts with the application's next command, if that is for this slot. */
  #next(bSlot: number): Recorded | undefined {
    const { events, nextRequired } = this.#timeline;
    const indexes: number[] = [];
    let end = events.length;
    for (const [event, dissected, index] of dissectAll(events, nextRequired)) {
      if (dissected.message.bSlot !== bSlot) continue;
      const command = dissected.direction === 'command' ? dissected : dissected.answers;
      const isNext = dissected === command && index > nextRequired && startsExchange(command);
      if (isNext || isCommand(event, CommandType.IccPowerOn)) {
        end = index;
        break;
      }
      if (command && TO_CARD.includes(command.message.bMessageType)) indexes.push(index);
    }
    if (indexes[0] !== nextRequired) return undefined;
    // One more event shows what the exchange was followed by.
    const [exchange] =
      extractExchanges(events.slice(nextRequired, end + 1), true).slots.get(bSlot)?.exchanges ?? [];
    return exchange?.packet === events[nextRequired]?.packet && exchange
      ? { exchange, indexes }
      : undefined;
  }

  /** Moves past the exchange, and gives its response or fails as it did. */
  #take({ exchange, indexes }: Recorded, command: DissectedCommand): Buffer {
    const timeline = this.#timeline;
    for (const index of indexes) {
      const event = timeline.events[index] as CcidEvent;
      if (event.kind === 'command') event.origin = 'used';
    }
    // Another slot's command may lie in between.
    this.#playback.playUpTo(Math.min((indexes.at(-1) ?? 0) + 1, timeline.nextRequired));
    this.#taken = exchange;
    return exchange.response ?? fail(errorOf(exchange, command));
  }
}

const TO_CARD: readonly number[] = [CommandType.XfrBlock, CommandType.Secure];

function startsExchange({ message, piece, repeated }: DissectedCommand): boolean {
  return message.bMessageType === CommandType.Secure || (piece?.offset === 0 && !repeated);
}
