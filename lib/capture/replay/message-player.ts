/**
 * Replays a recording message by message.
 *
 * The recording is a timeline. It stands still at each thing that the host did until the driver
 * does the same, and then the reader's part runs up to the next. Status polls and their aborts are
 * the exception: one too many gets the latest status, and those left out are passed over.
 */
import { EMPTY } from '../../bytes';
import { ClassRequest, CommandType } from '../../ccid/messages';
import { SlotError } from '../../ccid/slot-errors';
import type { ControlSetup } from '../../usb/device';
import { describeRequest, describeStatus } from '../decode/describe';
import type { MaskedBytes } from '../formats/masked-bytes';
import { UrbStatus } from '../formats/urb';
import { type CcidEvent, Offset } from '../traffic/events';
import { mismatch, pastTheEnd, type Shown } from './mismatch';
import {
  later,
  type Leftover,
  type Pipes,
  type Player,
  type PlayerSettings,
  transferFailed,
  unplugged,
} from './player';
import { optionalEvents, withoutBusyProbes, withoutIdlePolls } from './polls';
import { SequenceMap } from './sequence';
import { Statuses } from './statuses';
import {
  isCommand,
  isHosts,
  isNews,
  isSameRequest,
  loosen,
  messageDifference,
  seqOf,
  showCommand,
  showEvent,
  slotOf,
} from './timeline';

/**
 * News behind a recorded poll waits this much longer than it took in the recording. The code that
 * was recorded makes that poll, so only changed code ever waits it out.
 */
const POLL_PATIENCE_MS = 1000;

export class MessagePlayer implements Player {
  readonly #events: readonly CcidEvent[];
  readonly #pipes: Pipes;
  readonly #timed: boolean;
  readonly #optional: Set<CcidEvent>;
  /** As of the cursor. */
  readonly #statuses: Statuses;
  readonly #sequence = new SequenceMap();
  #cursor = 0;
  /** The next command that is no poll, and the next news, as last looked up. */
  readonly #ahead = { command: -1, news: -1 };
  /** The driver's latest command, aborts aside, was a poll. */
  #polled = false;
  /** What turns a recorded time into one of `performance.now`, in milliseconds. */
  #timeShift = 0;
  /** The latest command was a poll that the driver left out, so its replies are not sent. */
  #skipping = false;
  #cancelWait?: () => void;

  constructor(events: readonly CcidEvent[], pipes: Pipes, settings: PlayerSettings) {
    loosen(events, settings);
    const probed = settings.timed ? events : withoutBusyProbes(events);
    this.#events = pipes.interruptIn || settings.timed ? probed : withoutIdlePolls(probed);
    this.#optional = optionalEvents(this.#events);
    this.#pipes = pipes;
    this.#timed = settings.timed;
    this.#statuses = new Statuses(events, pipes.slotCount);
  }

  start(): void {
    this.#timeShift = performance.now() - (this.#events[this.#cursor]?.time ?? 0) / 1000;
    this.#run();
  }

  stop(): void {
    this.#cancelWait?.();
    this.#cancelWait = undefined;
  }

  command(frame: MaskedBytes): void {
    const type = frame.bytes[0];
    if (type !== CommandType.Abort) this.#polled = type === CommandType.GetSlotStatus;
    if (this.#polled) this.#poll(frame);
    else this.#match(frame);
  }

  control(setup: ControlSetup): Buffer {
    const abortsPoll = this.#polled && setup.bRequest === ClassRequest.ABORT;
    const index = abortsPoll ? this.#nextInTurn() : this.#nextCommand();
    const expected = this.#events[index];
    if (expected?.kind !== 'control' || !isSameRequest(expected, setup)) {
      if (abortsPoll) return EMPTY;
      throw this.#mismatch(index, { description: describeRequest(setup) });
    }
    this.#accept(index);
    if (expected.status === UrbStatus.ok) return expected.data;
    throw transferFailed(`the ${describeRequest(setup)} ${describeStatus(expected.status)}`);
  }

  leftover(): Leftover | undefined {
    const left = this.#events.flatMap((event, index) =>
      index >= this.#cursor && this.#isRequired(event) ? [{ event, index }] : [],
    );
    // The reader need not have been closed yet.
    while (isCommand(left.at(-1)?.event, CommandType.IccPowerOff)) left.pop();
    if (!left[0]) return undefined;
    const { description } = showEvent(this.#events, left[0].index);
    return { count: left.length, packet: left[0].event.packet, description };
  }

  #match(frame: MaskedBytes): void {
    const index = this.#nextCommand();
    const expected = this.#events[index];
    const isBulk = expected?.kind === 'command';
    const at = isBulk ? messageDifference(expected.frame, frame.bytes) : undefined;
    if (isBulk && at === undefined) this.#accept(index, frame);
    // A recording that was cut short lacks the closing.
    else if (!expected && frame.bytes[0] === CommandType.IccPowerOff) this.#improvise(frame);
    else if (!this.#overtakesRemoval(frame, index)) {
      throw this.#mismatch(index, showCommand(this.#events, index, frame), at);
    }
  }

  /** Answers a poll, or the abort of one. */
  #poll(frame: MaskedBytes): void {
    const index = this.#nextInTurn();
    const next = this.#events[index];
    const isSame =
      next?.kind === 'command' && messageDifference(next.frame, frame.bytes) === undefined;
    if (isSame) this.#accept(index, frame);
    else this.#improvise(frame);
  }

  /** The driver has done what the host did at `index`. */
  #accept(index: number, frame?: MaskedBytes): void {
    this.#playUpTo(index);
    const event = this.#events[this.#cursor++] as CcidEvent;
    this.#skipping = false;
    this.#timeShift = performance.now() - event.time / 1000;
    if (frame && event.kind === 'command') {
      this.#sequence.note(seqOf(event.frame), seqOf(frame), this.#optional.has(event));
    }
    const next = this.#events[this.#cursor];
    const failed = next?.kind === 'failure' && next.pipe === 'bulk OUT';
    if (failed) this.#cursor++;
    this.#run();
    if (failed) throw transferFailed(`the bulk OUT transfer ${describeStatus(next.status)}`);
  }

  /**
   * Where the card or the reader was pulled during a pause, the recording holds no failed command:
   * the driver knew. Without the pause it does not know yet, and is told as a reader would tell it.
   */
  #overtakesRemoval(frame: MaskedBytes, limit: number): boolean {
    const type = frame.bytes[0];
    const index = this.#nextNews();
    const news = index < limit ? this.#events[index] : undefined;
    const needsCard = type === CommandType.XfrBlock || type === CommandType.Secure;
    const cardLeaves = news && this.#statuses.presenceIn(news)?.[slotOf(frame)]?.present === false;
    if (news?.kind !== 'removal' && !(needsCard && cardLeaves)) return false;
    this.#playUpTo(index + 1);
    if (news.kind === 'removal') throw unplugged();
    this.#improvise(frame, SlotError.ICC_MUTE);
    this.#run();
    return true;
  }

  /** Answers a command that the recording does not have, with the slot's status. */
  #improvise(frame: MaskedBytes, bError = 0): void {
    this.#pipes.bulkIn.send(this.#statuses.replyTo(frame, bError));
  }

  /** Plays the reader's part as far as is due, and arranges to go on. */
  #run(): void {
    this.stop();
    let event = this.#events[this.#cursor];
    // News waits a turn of the event loop, so that the application is ready to hear it.
    while (event && !isHosts(event) && !isNews(event) && this.#dueInMs(event) <= 0) {
      this.#playUpTo(this.#cursor + 1);
      event = this.#events[this.#cursor];
    }
    if (event && isHosts(event)) this.#awaitPoll();
    else if (event) this.#playLater(this.#cursor, this.#dueInMs(event));
  }

  #awaitPoll(): void {
    const index = this.#nextNews();
    const news = index < this.#nextCommand() ? this.#events[index] : undefined;
    if (!news) return;
    const since = this.#events[this.#cursor - 1] ?? news;
    this.#playLater(index, (news.time - since.time) / 1000 + POLL_PATIENCE_MS);
  }

  #playLater(index: number, ms: number): void {
    const play = (): void => {
      this.#playUpTo(index + 1);
      this.#run();
    };
    this.#cancelWait = later(ms, play);
  }

  #dueInMs({ time }: CcidEvent): number {
    return this.#timed ? time / 1000 + this.#timeShift - performance.now() : 0;
  }

  #playUpTo(end: number): void {
    for (; this.#cursor < end; this.#cursor++) this.#play(this.#events[this.#cursor] as CcidEvent);
  }

  #play(event: CcidEvent): void {
    const { bulkIn, interruptIn } = this.#pipes;
    this.#statuses.note(event);
    if (event.kind === 'command') this.#skipping = true;
    else if (event.kind === 'removal') this.#pipes.unplug();
    else if (event.kind === 'notification') interruptIn?.send(event.data);
    else if (event.kind === 'failure' && (isNews(event) || !this.#skipping)) {
      const error = transferFailed(`the ${event.pipe} transfer ${describeStatus(event.status)}`);
      (isNews(event) ? interruptIn : bulkIn)?.sendError(error);
    } else if (event.kind === 'reply' && !this.#skipping) {
      const reply = Buffer.from(event.frame.bytes);
      if (reply.length > Offset.bSeq)
        reply[Offset.bSeq] = this.#sequence.translate(seqOf(event.frame));
      bulkIn.send(reply);
    }
  }

  #nextCommand(): number {
    return this.#lookAhead('command', (event) => this.#isRequired(event));
  }

  /** At the recorded pace, a poll that comes early must not bring the reader's part forward. */
  #nextInTurn(): number {
    let index = this.#cursor;
    for (let event; !this.#timed && (event = this.#events[index]) && !isHosts(event);) index++;
    return index;
  }

  #isRequired(event: CcidEvent): boolean {
    return isHosts(event) && !this.#optional.has(event);
  }

  #nextNews(): number {
    return this.#lookAhead('news', isNews);
  }

  /** Searches on from where it last stopped, which keeps a whole replay linear. */
  #lookAhead(what: 'command' | 'news', isWanted: (event: CcidEvent) => boolean): number {
    let index = Math.max(this.#ahead[what], this.#cursor);
    for (let event; (event = this.#events[index]) && !isWanted(event);) index++;
    return (this.#ahead[what] = index);
  }

  #mismatch(index: number, actual: Shown, at?: number): Error {
    const packet = this.#events[index]?.packet;
    if (packet === undefined) return pastTheEnd(this.#events.at(-1)?.packet ?? 0, actual);
    return mismatch({ ...showEvent(this.#events, index), packet }, actual, at);
  }
}
