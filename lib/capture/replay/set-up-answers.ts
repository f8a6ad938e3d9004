/**
 * Answers for commands of the driver's own that come where the capture has none. If the same card
 * or reader was asked the same, it says what it said then. Otherwise the answer is a harmless one.
 */
import { EMPTY } from '../../bytes';
import {
  CommandStatus,
  commandStatusOf,
  CommandType,
  IccStatus,
  iccStatusOf,
} from '../../ccid/messages';
import { SlotError } from '../../ccid/slot-errors';
import { encodeBlock } from '../../iso7816/t1-block';
import { readAtr } from '../../simulator/card/session';
import { fail } from '../../simulator/core/job';
import type { Outcome } from '../../simulator/core/slot';
import { join } from '../formats/masked-bytes';
import type { DissectedCommand, DissectedReply } from '../traffic/dissected';
import { dissectAll } from '../traffic/dissector';
import type { CcidEvent } from '../traffic/events';

const INSTRUCTION_NOT_SUPPORTED = Buffer.of(0x6d, 0x00);

/** By question, in order: the answer, or the slot error. */
type Answers = Map<string, { packet: number; answer: Buffer | number }[]>;

/** A card from one power-on of the application's to the next. */
interface Card {
  packet: number;
  answers: Answers;
  atr?: Buffer;
  protocol?: number;
}

export class SetUpAnswers {
  /** By slot. */
  readonly #cards: (Card[] | undefined)[] = [];
  readonly #escapes: Answers = new Map();

  /** The events must have their origins. */
  constructor(events: readonly CcidEvent[]) {
    const questions = new Map<number, string | undefined>();
    for (const [event, dissected] of dissectAll(events)) {
      const { bMessageType, bSlot } = dissected.message;
      if (dissected.direction === 'reply') {
        this.#learn(questions.get(bSlot), dissected, event.packet);
        continue;
      }
      const isOwn = event.origin !== 'application' && event.origin !== 'adapted';
      const isPowerOn = bMessageType === CommandType.IccPowerOn;
      if (isPowerOn && !isOwn)
        (this.#cards[bSlot] ??= []).push({ packet: event.packet, answers: new Map() });
      if (!isOwn && !isPowerOn) questions.delete(bSlot);
      else questions.set(bSlot, questionOf(dissected) ?? (dissected.t1 && questions.get(bSlot)));
    }
  }

  /** The card that a slot has by then. Here and below, `before` is the packet of the application's next command. */
  card(bSlot: number, before: number): Card | undefined {
    return lastBefore(this.#cards[bSlot], before);
  }

  /** The response to an APDU, given its last message. */
  respond(command: DissectedCommand, before: number): Buffer {
    return this.#known(command, before) ?? INSTRUCTION_NOT_SUPPORTED;
  }

  /** The outcome of any other command. A power-on `isRetry` if it follows one that failed. */
  outcomeOf(command: DissectedCommand, before: number, isRetry: boolean): Outcome {
    const { message, role, t1 } = command;
    const { bMessageType, bSlot, bProtocolNum, abData } = message;
    if (role === 'pps') return { abData: this.#known(command, before) ?? abData };
    if (t1?.block.kind === 'S')
      return { abData: encodeBlock({ ...t1.block, response: true }, t1.edc) };
    switch (bMessageType) {
      case CommandType.IccPowerOn: {
        // A search through the voltages is to end at the one that it ended at before.
        const atr = isRetry ? undefined : this.card(bSlot, before)?.atr;
        return { abData: this.#known(command, before) ?? atr ?? fail(SlotError.ICC_MUTE) };
      }
      case CommandType.SetParameters:
        return { bProtocolNum, abData };
      case CommandType.Escape:
        return { abData: this.#known(command, before) ?? EMPTY };
      case CommandType.GetSlotStatus:
      case CommandType.IccPowerOff:
      case CommandType.Abort:
        return { abData: EMPTY };
      default:
        return fail(SlotError.CMD_NOT_SUPPORTED);
    }
  }

  #known(command: DissectedCommand, before: number): Buffer | undefined {
    const all = this.#answersFor(command, before)?.get(questionOf(command) ?? '');
    const answer = lastBefore(all, before)?.answer;
    return typeof answer === 'number' ? fail(answer) : answer;
  }

  #answersFor({ message }: DissectedCommand, before: number): Answers | undefined {
    return message.bMessageType === CommandType.Escape
      ? this.#escapes
      : this.card(message.bSlot, before)?.answers;
  }

  #learn(question: string | undefined, reply: DissectedReply, packet: number): void {
    const { message, answers: command, role, complete, pieces = [] } = reply;
    const status = commandStatusOf(message);
    if (!command || status === CommandStatus.timeExtension) return;
    const succeeded = status === CommandStatus.processed;
    if (succeeded && (role === 'atr' || message.bProtocolNum !== undefined)) {
      const card = this.card(message.bSlot, packet);
      if (card && role === 'atr') card.atr = message.abData;
      if (card) card.protocol = message.bProtocolNum ?? readAtr(message.abData).protocols[0];
    }

    // An empty slot says nothing of the card, and a T=1 block may be only part of a response.
    if (
      question === undefined ||
      (succeeded
        ? (reply.t1 ?? reply.piece) && !complete
        : iccStatusOf(message) === IccStatus.absent)
    )
      return;
    const answer = !succeeded ? message.bError : complete ? join(pieces).bytes : message.abData;
    const answers = this.#answersFor(command, packet);
    const list = answers?.get(question) ?? [];
    list.push({ packet, answer });
    answers?.set(question, list);
  }
}

/** By bisection, which keeps a replay with many resets linear. */
function lastBefore<T extends { packet: number }>(sorted: T[] = [], packet: number): T | undefined {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((sorted[middle] as T).packet < packet) low = middle + 1;
    else high = middle;
  }
  return sorted[low - 1];
}

function questionOf({
  message,
  role,
  complete,
  pieces = [],
}: DissectedCommand): string | undefined {
  const { bMessageType, bPowerSelect, abData } = message;
  if (bMessageType === CommandType.IccPowerOn) return `power ${bPowerSelect ?? 0}`;
  if (bMessageType === CommandType.Escape || role === 'pps') return abData.toString('hex');
  return complete ? join(pieces).bytes.toString('hex') : undefined;
}
