/**
 * Replays a recording message by message, which keeps its line faults, time extensions and removals.
 *
 * The application's commands have to come in order. One of the driver's own gets the recorded reply
 * if the recording has it before the application's next, and a harmless one if not. Those of its
 * own that the driver leaves out are passed over.
 */
import { EMPTY } from '../../bytes';
import { ClassRequest, CommandType, IccStatus } from '../../ccid/messages';
import type { Origin } from '../../ccid/origin';
import { SlotError } from '../../ccid/slot-errors';
import type { SecretsPolicy } from '../../secrets/policy';
import { fail } from '../../simulator/core/job';
import type { Outcome } from '../../simulator/core/slot';
import type { ControlSetup } from '../../usb/device';
import { describeRequest, describeStatus } from '../decode/describe';
import type { MaskedBytes } from '../formats/masked-bytes';
import { UrbStatus } from '../formats/urb';
import type { DissectedCommand } from '../traffic/dissected';
import type { CcidEvent } from '../traffic/events';
import { isSamePinEntry, messageDifference, prologueIn } from './comparison';
import { messageMismatch, showRecorded } from './mismatch';
import { isAlwaysDrivers } from './origins';
import { Playback } from './playback';
import {
  dissectCommand,
  type Leftover,
  type Pipes,
  type Player,
  replyTo,
  transferFailed,
  unplugged,
} from './player';
import { endOfRepeatedEmptyPoll, withoutBusyProbes, withoutIdlePolls } from './polls';
import { Reframer } from './reframer';
import { SetUpAnswers } from './set-up-answers';
import { Statuses } from './statuses';
import {
  isCommand,
  isFromHost,
  isPoll,
  isRequired,
  isUnsolicited,
  slotOf,
  Timeline,
} from './timeline';

export class MessagePlayer implements Player {
  readonly #timeline: Timeline;
  readonly #playback: Playback;
  readonly #setUp: SetUpAnswers;
  readonly #reframer: Reframer;
  readonly #timed: boolean;
  /** False where a caller's wrapper copies each message, and so loses its origin. */
  #knowsOrigins?: boolean;
  /** The driver's latest command, aborts aside, was a poll. */
  #hasPolled = false;
  /** A presumed escape of the application's that the driver has taken, and the application may yet send. */
  #borrowed?: CcidEvent;

  constructor(events: readonly CcidEvent[], pipes: Pipes, timed: boolean, secrets: SecretsPolicy) {
    const probed = timed ? events : withoutBusyProbes(events);
    this.#timeline = new Timeline(pipes.interruptIn || timed ? probed : withoutIdlePolls(probed));
    this.#playback = new Playback(
      this.#timeline,
      new Statuses(events, pipes.slotCount),
      pipes,
      timed,
      secrets,
    );
    this.#setUp = new SetUpAnswers(events);
    this.#reframer = new Reframer(this.#timeline, this.#playback, this.#setUp, pipes.maxData);
    this.#timed = timed;
  }

  start(): void {
    this.#playback.start();
  }

  stop(): void {
    this.#playback.stop();
  }

  command(frame: MaskedBytes, origin: Origin): Promise<void> {
    const command = dissectCommand(this.#playback.live, frame);
    const { bMessageType } = command.message;
    // The driver starts with a command of its own.
    this.#knowsOrigins ??= origin === 'driver';
    if (bMessageType !== CommandType.Abort)
      this.#hasPolled = bMessageType === CommandType.GetSlotStatus;
    if (this.#reframer.isContinuedBy(command)) return this.#reframer.continueWith(command);
    return origin === 'driver' || isAlwaysDrivers(bMessageType)
      ? this.#driversCommand(command)
      : this.#applicationsCommand(command, origin === 'adapted');
  }

  control(setup: ControlSetup): Buffer {
    const { events } = this.#timeline;
    const isAbort = setup.bRequest === ClassRequest.ABORT;
    // ABORT has bSeq in the high byte of wValue, and belongs to the command just before it.
    const isSame = (event: CcidEvent): boolean =>
      event.kind === 'control' &&
      event.setup.bRequest === setup.bRequest &&
      ((event.setup.wValue ^ setup.wValue) & 0xff) === 0;
    const index = isAbort ? this.#findIfNext(isSame) : this.#timeline.find(isSame, isPoll);
    if (index !== undefined) this.#playback.accept(index);
    else if (isAbort) return EMPTY;

    // A reader's tables are the same whenever it is asked.
    const recorded = index === undefined ? events.find(isSame) : events[index];
    if (recorded?.kind === 'control' && recorded.status === UrbStatus.ok) return recorded.data;
    const status = recorded?.kind === 'control' ? recorded.status : UrbStatus.EPIPE;
    throw transferFailed(`the ${describeRequest(setup)} ${describeStatus(status)}`);
  }

  leftover(): Leftover | undefined {
    const { events, cursor, nextRequired } = this.#timeline;
    const left = events.slice(cursor).filter(isRequired);
    // Closing powers the card off as well.
    while (isCommand(left.at(-1), CommandType.IccPowerOff)) left.pop();
    return (
      left[0] && {
        count: left.length,
        packet: left[0].packet,
        ...showRecorded(events, nextRequired, this.#playback.secrets),
      }
    );
  }

  #applicationsCommand(command: DissectedCommand, isAdapted: boolean): Promise<void> {
    const { events, nextRequired: index } = this.#timeline;
    const expected = events[index];
    const { bMessageType, bSlot } = command.message;
    const isSame = sameAs(command);
    const borrowed = this.#borrowed;
    this.#borrowed = undefined;
    const failure = this.#failIfCardLeft(command);
    if (failure) return failure;
    if (expected?.kind === 'command' && slotOf(expected.frame) === bSlot) {
      const mayBeAdapted = isAdapted || expected.origin === 'adapted';
      if (isSame(expected) || (mayBeAdapted && isSamePinEntry(expected.frame, command))) {
        const isFramedAlike = !prologueIn(expected.frame) === !prologueIn(command.frame);
        return isFramedAlike ? this.#accept(index, command) : this.#reframer.pinEntry(command);
      }
      if (bMessageType === CommandType.IccPowerOn && isCommand(expected, bMessageType)) {
        // The power-on is the application's, but its voltage is the driver's.
        this.#playback.powerOnFailed.delete(bSlot);
        this.#passOver(index);
        return this.#driversCommand(command);
      }
    }
    const presumed = this.#timeline.find(
      (event) =>
        event.kind === 'command' &&
        (event.origin === 'presumed-driver' || !this.#knowsOrigins) &&
        isSame(event),
      (event) => isPowerOffOf(bSlot, event) && this.#knowsOrigins === true,
    );
    if (presumed !== undefined) return this.#accept(presumed, command);
    if (borrowed && isSame(borrowed)) return this.#answerAsSetUp(command);
    return (
      this.#failAsRemoved(command) ??
      this.#reframer.apdu(command) ??
      Promise.reject(messageMismatch(events, index, command, this.#playback.secrets))
    );
  }

  #driversCommand(command: DissectedCommand): Promise<void> {
    const index = this.#findDrivers(command);
    if (index !== undefined) return this.#accept(index, command);
    if (command.piece) return this.#reframer.driversApdu(command);

    const { events, nextRequired } = this.#timeline;
    const next = events[nextRequired];
    if (
      next?.kind !== 'command' ||
      next.origin !== 'presumed-application' ||
      !sameAs(command)(next)
    )
      return this.#answerAsSetUp(command);
    if (command.message.bMessageType === CommandType.Escape) this.#borrowed = next;
    return this.#accept(nextRequired, command);
  }

  #answerAsSetUp(command: DissectedCommand): Promise<void> {
    const { statuses, powerOnFailed } = this.#playback;
    const isRetry = powerOnFailed.has(command.message.bSlot);
    const outcome = (): Outcome =>
      this.#setUp.outcomeOf(command, this.#timeline.nextRequiredPacket, isRetry);
    return this.#answer(command, () => statuses.apply(command, outcome));
  }

  #findDrivers(command: DissectedCommand): number | undefined {
    const { statuses } = this.#playback;
    const { bMessageType: type, bSlot } = command.message;
    const isSame = sameAs(command);
    if (type === CommandType.GetSlotStatus) {
      // A poll must not learn of a power-off that is yet to come.
      const isActive = statuses.of(bSlot) === IccStatus.active;
      return this.#findIfNext(
        isSame,
        (event) => !isPoll(event) && !(isActive && isCommand(event, CommandType.IccPowerOff)),
      );
    }
    const findsSlotEmpty =
      type === CommandType.IccPowerOn && statuses.of(bSlot) === IccStatus.absent;
    if (type === CommandType.Abort || findsSlotEmpty) return this.#findIfNext(isSame);
    return this.#timeline.find(
      isSame,
      type === CommandType.IccPowerOff ? isUnsolicited : undefined,
    );
  }

  /** The host's next action if it is the wanted one, apart from those that may be left out. */
  #findIfNext(
    isWanted: (event: CcidEvent) => boolean,
    mayLeaveOut: (event: CcidEvent) => boolean = () => false,
  ): number | undefined {
    // At the recorded pace, a poll that comes early must not bring the reader's part forward.
    const keepsPace = this.#timed && this.#hasPolled;
    let mayPlay = !keepsPace;
    return this.#timeline.find(isWanted, (event) => {
      if (!isFromHost(event)) return !mayPlay || (keepsPace && isUnsolicited(event));
      mayPlay = true;
      return !mayLeaveOut(event);
    });
  }

  /** Leaves out the command at `index`, with its replies. */
  #passOver(index: number): void {
    const { events } = this.#timeline;
    let end = index + 1;
    while (events[end]?.kind === 'reply') end++;
    this.#playback.playUpTo(end);
    this.#playback.run();
  }

  /**
   * Where the card or the reader was pulled during a pause, the recording holds no failed command:
   * the driver knew. Without the pause it does not know yet, and is told as a reader would tell it.
   */
  #failAsRemoved(command: DissectedCommand): Promise<void> | undefined {
    const { events, nextUnsolicited: index } = this.#timeline;
    const event = index === undefined ? undefined : events[index];
    if (index === undefined || !event) return undefined;
    const { bMessageType, bSlot } = command.message;
    const needsCard = bMessageType === CommandType.XfrBlock || bMessageType === CommandType.Secure;
    const cardLeaves = this.#playback.statuses.presenceIn(event)?.[bSlot]?.present === false;
    if (event.kind !== 'removal' && !(needsCard && cardLeaves)) return undefined;
    // A removal after the card was put away is no explanation for a command.
    if (this.#timeline.find((other) => isPowerOffOf(bSlot, other), isUnsolicited) !== undefined)
      return undefined;
    this.#playback.playUpTo(index + 1);
    if (event.kind === 'removal') throw unplugged();
    return this.#failWithNoCard(command);
  }

  /**
   * The first release asked for a new card's status again before it powered the card. Where that
   * found the card gone, there is no power-on in the recording, and ours fails as it would have.
   */
  #failIfCardLeft(command: DissectedCommand): Promise<void> | undefined {
    const { bMessageType, bSlot } = command.message;
    if (bMessageType !== CommandType.IccPowerOn) return undefined;
    const end = endOfRepeatedEmptyPoll(this.#timeline, bSlot);
    if (end === undefined) return undefined;
    this.#playback.playUpTo(end);
    return this.#failWithNoCard(command);
  }

  #failWithNoCard(command: DissectedCommand): Promise<void> {
    this.#playback.run();
    return this.#answer(command, () => fail(SlotError.ICC_MUTE));
  }

  #accept(index: number, command: DissectedCommand): Promise<void> {
    this.#playback.accept(index, command);
    return Promise.resolve();
  }

  async #answer(command: DissectedCommand, work: () => Outcome): Promise<void> {
    const playback = this.#playback;
    playback.send(await replyTo(command, work, () => playback.statuses.of(command.message.bSlot)));
  }
}

function sameAs(command: DissectedCommand): (event: CcidEvent) => boolean {
  return (event) =>
    event.kind === 'command' &&
    event.frame.bytes[0] === command.message.bMessageType &&
    messageDifference(event.frame, command) === undefined;
}

function isPowerOffOf(bSlot: number, event: CcidEvent): boolean {
  return (
    event.kind === 'command' &&
    isCommand(event, CommandType.IccPowerOff) &&
    slotOf(event.frame) === bSlot
  );
}
