/**
 * Plays the reader's part of a recording.
 *
 * The timeline stands still at each thing that the host did until the driver does the same, and
 * then the reader's part runs up to the next. Replies to what the driver left out are not sent.
 */
import { CommandType } from '../../ccid/messages';
import { after, now, soon, type Timer } from '../../clock';
import type { SecretsPolicy } from '../../secrets/policy';
import { describeStatus } from '../decode/describe';
import { toMaskedBytes } from '../formats/masked-bytes';
import { Masker } from '../masking/masker';
import type { DissectedCommand } from '../traffic/dissected';
import { Dissector } from '../traffic/dissector';
import { type BulkEvent, type CcidEvent, isBulk, Offset } from '../traffic/events';
import { isWhole } from '../traffic/message-assembler';
import { prologueIn } from './comparison';
import { type Pipes, transferFailed } from './player';
import { SequenceMap } from './sequence';
import { Statuses } from './statuses';
import { T1Numbering } from './t1-numbering';
import {
  isCommand,
  isFromHost,
  isPoll,
  isUnsolicited,
  seqOf,
  slotOf,
  type Timeline,
} from './timeline';

/**
 * An unsolicited event behind something that the driver has not done waits this much longer than it
 * took in the recording. Code that is unchanged never waits it out.
 */
const PATIENCE_MS = 1000;

export class Playback {
  /** As of the cursor. */
  readonly statuses: Statuses;
  /** Follows the replay itself, to tell what the driver sends and to keep PINs out of mismatches. */
  readonly live: Masker;
  readonly secrets: SecretsPolicy;
  /** The slots whose latest power-on has failed. */
  readonly powerOnFailed = new Set<number>();

  readonly #timeline: Timeline;
  readonly #pipes: Pipes;
  readonly #timed: boolean;
  readonly #recorded = new Dissector();
  readonly #sequence = new SequenceMap();
  readonly #numberings = new Map<number, T1Numbering>();
  /** What turns a recorded time into one of our clock, in milliseconds. */
  #timeShift = 0;
  /** The latest recorded command is one that the driver left out. */
  #skipping = false;
  #timer?: Timer;

  constructor(
    timeline: Timeline,
    statuses: Statuses,
    pipes: Pipes,
    timed: boolean,
    secrets: SecretsPolicy,
  ) {
    this.secrets = secrets;
    this.live = new Masker(secrets);
    this.#timeline = timeline;
    this.statuses = statuses;
    this.#pipes = pipes;
    this.#timed = timed;
  }

  start(): void {
    const { events, cursor } = this.#timeline;
    this.#timeShift = now() - (events[cursor]?.time ?? 0) / 1000;
    this.run();
  }

  stop(): void {
    this.#timer?.clear();
  }

  numbering(bSlot: number): T1Numbering {
    let numbering = this.#numberings.get(bSlot);
    if (!numbering) this.#numberings.set(bSlot, (numbering = new T1Numbering()));
    return numbering;
  }

  /** The driver has done what the host did at `index`. Throws if that transfer failed. */
  accept(index: number, command?: DissectedCommand): void {
    const timeline = this.#timeline;
    const event = timeline.events[index] as CcidEvent;
    this.playUpTo(index + 1);
    this.#skipping = false;
    this.#timeShift = now() - event.time / 1000;
    if (command && event.kind === 'command') this.#align(event, command);
    const next = timeline.events[timeline.cursor];
    const failed = next?.kind === 'failure' && next.pipe === 'bulk OUT';
    if (failed) timeline.cursor++;
    this.run();
    if (failed) throw transferFailed(`the bulk OUT transfer ${describeStatus(next.status)}`);
  }

  /** Moves the cursor on, past any commands on the way. Call `run` or `send` after it. */
  playUpTo(end: number): void {
    const timeline = this.#timeline;
    while (timeline.cursor < end) this.#play(timeline.events[timeline.cursor++] as CcidEvent);
  }

  /** Sends a reply that is not in the recording, as late as a recorded one that took `ms`. */
  send(reply: Buffer, ms = 0): void {
    if (this.#timed && ms > 0) this.#wait(ms, () => this.#deliver(reply));
    else this.#deliver(reply);
  }

  /** Plays the reader's part as far as is due, and arranges to go on. */
  run(): void {
    this.stop();
    const timeline = this.#timeline;
    let event = timeline.events[timeline.cursor];
    // What is unsolicited waits a turn of the event loop, so that the application is ready for it.
    while (event && !isFromHost(event) && !isUnsolicited(event) && this.#dueInMs(event) <= 0) {
      this.playUpTo(timeline.cursor + 1);
      event = timeline.events[timeline.cursor];
    }
    if (!event) return;
    const index = isFromHost(event) ? timeline.nextUnsolicited : timeline.cursor;
    if (index === undefined) return;
    const { time } = timeline.events[index] as CcidEvent;
    const since = timeline.events[timeline.cursor - 1]?.time ?? time;
    const ms = isFromHost(event) ? (time - since) / 1000 + PATIENCE_MS : this.#dueInMs(event);
    this.#wait(ms, () => this.playUpTo(index + 1));
  }

  #wait(ms: number, action: () => void): void {
    this.stop();
    const goOn = (): void => {
      action();
      this.run();
    };
    this.#timer = ms > 0 ? after(ms, goOn) : soon(goOn);
  }

  #dueInMs({ time }: CcidEvent): number {
    return this.#timed ? time / 1000 + this.#timeShift - now() : 0;
  }

  #align(event: BulkEvent, { frame, t1 }: DissectedCommand): void {
    this.#sequence.note(
      seqOf(event.frame),
      seqOf(frame),
      isPoll(event) || isCommand(event, CommandType.Abort),
    );
    const [recorded, live] = [prologueIn(event.frame), prologueIn(frame)];
    const isIBlock = t1 ? t1.block.kind === 'I' : isCommand(event, CommandType.Secure);
    if (isIBlock && recorded && live) this.numbering(slotOf(frame)).align(recorded, live);
  }

  #play(event: CcidEvent): void {
    const { bulkIn, interruptIn } = this.#pipes;
    this.statuses.note(event);
    if (isBulk(event)) this.#playBulk(event);
    else if (event.kind === 'removal') this.#pipes.unplug();
    else if (event.kind === 'notification') interruptIn?.send(event.data);
    else if (event.kind === 'failure' && (isUnsolicited(event) || !this.#skipping)) {
      const error = transferFailed(`the ${event.pipe} transfer ${describeStatus(event.status)}`);
      (isUnsolicited(event) ? interruptIn : bulkIn)?.sendError(error);
    }
  }

  #playBulk({ kind, frame }: BulkEvent): void {
    const dissected = isWhole(frame.bytes, kind) ? this.#recorded[kind](frame) : undefined;
    const recorded = dissected?.direction === 'reply' ? dissected : undefined;
    if (kind === 'command') this.#skipping = true;
    else if (!this.#skipping) {
      const reply = Buffer.from(frame.bytes);
      if (reply.length > Offset.bSeq) reply[Offset.bSeq] = this.#sequence.translate(seqOf(frame));
      if (recorded) this.numbering(slotOf(frame)).renumber(recorded, reply);
      this.#deliver(reply);
    }
    if (recorded) this.numbering(slotOf(frame)).note('recorded', recorded);
  }

  #deliver(reply: Buffer): void {
    const dissected = this.live.follow(toMaskedBytes(reply), 'reply');
    if (dissected?.direction === 'reply') {
      const {
        message: { bSlot },
        answers,
        role,
      } = dissected;
      this.numbering(bSlot).note('live', dissected);
      if (answers?.message.bMessageType === CommandType.IccPowerOn)
        this.powerOnFailed[role === 'atr' ? 'delete' : 'add'](bSlot);
    }
    this.#pipes.bulkIn.send(reply);
  }
}
