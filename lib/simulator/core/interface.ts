/** One CCID interface: it admits commands, runs them in its slots, and aborts them. */
import { EMPTY } from '../../bytes';
import {
  CommandStatus,
  CommandType,
  encodeReply,
  HEADER_LENGTH,
  IccStatus,
  isCommandType,
  messageLength,
  parseCommand,
  ReplyType,
  replyTypeOf,
} from '../../ccid/messages';
import { encodeNotification, NotificationType } from '../../ccid/notifications';
import { SlotError } from '../../ccid/slot-errors';
import { after } from '../../clock';
import type { CcidError } from '../../errors';
import type { SimulatedCard } from '../card/card';
import type { FaultSchedule } from '../faults';
import type { Abilities } from './abilities';
import { BulkPipes } from './bulk-pipes';
import { InEndpoint } from './endpoint';
import { type Job, Offset, SlotFailure } from './job';
import { type Firmware, type Outcome, Slot } from './slot';

export const INTERRUPT_PACKET_SIZE = 8;

interface Task extends Job {
  readonly bSlot: number;
  /** A slow reply that is ready and waits for its time. */
  delayed?: Buffer;
}

/** CCID 1.1, section 5.3.1: an abort is a control request and a message, in either order. */
interface HalfAbort {
  bSeq: number;
  /** The message, if it came first. */
  task?: Task;
  ignored?: boolean;
}

type Report = (event: 'command' | 'reply', message: Buffer) => void;

export class CcidInterface {
  readonly slots: readonly Slot[];
  readonly bulk: BulkPipes;
  readonly interrupt = new InEndpoint(INTERRUPT_PACKET_SIZE);

  readonly #reader: Abilities;
  readonly #faults: FaultSchedule;
  readonly #report: Report;
  /** These three are by slot number. */
  readonly #running = new Map<number, Task>();
  readonly #aborts = new Map<number, HalfAbort>();
  readonly #changed = new Set<number>();

  constructor(reader: Abilities, firmware: Firmware, faults: FaultSchedule, report: Report) {
    this.slots = Array.from({ length: reader.slots }, () => new Slot(reader, firmware));
    this.bulk = new BulkPipes(faults, reader.maxData);
    this.#reader = reader;
    this.#faults = faults;
    this.#report = report;
  }

  write(data: Buffer): void {
    const message = this.bulk.receive(data);
    if (!message) return;
    const bMessageType = message.readUInt8(0);
    const task: Task = {
      bMessageType,
      bSlot: message.readUInt8(5),
      bSeq: message.readUInt8(6),
      chance: this.#faults.during(bMessageType),
      ended: false,
    };
    this.#report('command', message);

    const slot = this.slots[task.bSlot];
    const tooLong = message.length > HEADER_LENGTH + this.#reader.maxData;
    if (tooLong || message.length !== messageLength(message)) this.#fail(task, Offset.dwLength);
    else if (!isCommandType(bMessageType)) this.#fail(task, SlotError.CMD_NOT_SUPPORTED);
    else if (!slot) this.#fail(task, Offset.bSlot);
    else if (bMessageType === CommandType.Abort) this.#onAbortMessage(task);
    else if (this.#awaitsAbortMessage(task.bSlot)) this.#fail(task, SlotError.CMD_ABORTED);
    else if (this.#isBusy(task.bSlot)) this.#fail(task, SlotError.CMD_SLOT_BUSY);
    else {
      this.#running.set(task.bSlot, task);
      this.#run(task, slot, message).catch((error: unknown) => {
        this.#end(task);
        this.bulk.in.sendError(error);
      });
    }
  }

  /** The control request ABORT. */
  abort(bSlot: number, bSeq: number): void {
    const first = this.#aborts.get(bSlot);
    const ignored = this.#faults.during(CommandType.Abort)('ignore-abort') !== undefined;
    this.#aborts.set(bSlot, { bSeq, ignored });
    if (!ignored) {
      this.bulk.dropPartial();
      this.#interrupt(bSlot, SlotError.CMD_ABORTED);
    }
    if (first?.task && first.bSeq === bSeq) this.#onAbortMessage(first.task);
  }

  /** Puts a card in a slot or takes it out, which ends a command that needs the card. */
  setCard(bSlot: number, card: SimulatedCard | undefined): void {
    const slot = this.slots[bSlot];
    if (!slot || (!slot.card && !card)) return;
    const running = this.#running.get(bSlot);
    slot.card = card;
    this.#notify(bSlot);
    if (!card && running?.bMessageType !== CommandType.Escape) {
      this.#interrupt(bSlot, SlotError.ICC_MUTE);
    }
  }

  /** Ends whatever waits on a timer. The replies stay to be read. */
  settle(): void {
    for (const task of [...this.#running.values()]) {
      if (task.delayed) this.#send(task, task.delayed);
      else this.#fail(task, SlotError.CMD_ABORTED);
    }
  }

  /** A reader that has just got power reports the cards that it finds as changes. */
  connect(): void {
    for (const [bSlot, slot] of this.slots.entries()) if (slot.card) this.#notify(bSlot);
  }

  disconnect(error: CcidError): void {
    this.bulk.disconnect(error);
    this.interrupt.disconnect(error);
    this.#aborts.clear();
    for (const slot of this.slots) slot.powerOff();
    for (const task of [...this.#running.values()]) this.#end(task);
  }

  #isBusy(bSlot: number): boolean {
    return this.#running.has(bSlot) || this.#running.size >= this.#reader.busySlots;
  }

  #awaitsAbortMessage(bSlot: number): boolean {
    return this.#aborts.get(bSlot)?.ignored === false;
  }

  #onAbortMessage(task: Task): void {
    const { bSlot, bSeq } = task;
    const first = this.#aborts.get(bSlot);
    if (!first || first.task || first.bSeq !== bSeq) {
      this.#aborts.set(bSlot, { bSeq, task });
      return;
    }
    this.#aborts.delete(bSlot);
    if (!first.ignored) this.#send(task, this.#encode(task, CommandStatus.processed, 0));
    else
      this.#fail(task, this.#isBusy(bSlot) ? SlotError.CMD_SLOT_BUSY : SlotError.CMD_NOT_SUPPORTED);
  }

  async #run(task: Task, slot: Slot, message: Buffer): Promise<void> {
    const { count = 0, multiplier = 0 } = task.chance('time-extension') ?? {};
    for (let sent = 0; sent < count; sent++) {
      const extension = this.#encode(task, CommandStatus.timeExtension, multiplier);
      this.bulk.in.send(extension);
      this.#report('reply', extension);
    }

    let reply: Buffer;
    try {
      const fault = task.chance('slot-error');
      if (fault) throw new SlotFailure(fault.bError);
      const outcome = await slot.execute(parseCommand(message), task);
      const isEmptied = outcome.abData.length > 0 && task.chance('empty-reply');
      reply = this.#encode(task, CommandStatus.processed, 0, isEmptied ? undefined : outcome);
    } catch (error) {
      if (task.ended) return;
      if (!(error instanceof SlotFailure)) throw error;
      reply = this.#encode(task, CommandStatus.failed, error.bError);
    }

    const slow = task.ended ? undefined : task.chance('slow-reply');
    if (slow) {
      task.delayed = reply;
      await new Promise<void>((resolve) => {
        const timer = after(slow.ms, resolve);
        task.onEnd = () => timer.clear();
      });
    }
    this.#send(task, reply);
  }

  #interrupt(bSlot: number, bError: number): void {
    const task = this.#running.get(bSlot);
    if (task) this.#fail(task, bError);
  }

  #fail(task: Task, bError: number): void {
    this.#send(task, this.#encode(task, CommandStatus.failed, bError));
  }

  #encode(task: Task, commandStatus: number, bError: number, outcome?: Outcome): Buffer {
    const { bMessageType: type, bSlot, bSeq } = task;
    const bMessageType = isCommandType(type) ? replyTypeOf(type) : ReplyType.SlotStatus;
    const bStatus = (commandStatus << 6) | (this.slots[bSlot]?.iccStatus ?? IccStatus.absent);
    return encodeReply({ bMessageType, bStatus, bError, abData: EMPTY, ...outcome }, bSlot, bSeq);
  }

  #send(task: Task, reply: Buffer): void {
    if (task.ended) return;
    this.#end(task);
    this.#report('reply', reply);
    this.bulk.send(reply, task.chance);
  }

  #end(task: Task): void {
    if (task.ended) return;
    task.ended = true;
    if (this.#running.get(task.bSlot) === task) this.#running.delete(task.bSlot);
    task.onEnd?.();
  }

  /** Changes that the host has not fetched yet merge into one notification. */
  #notify(bSlot: number): void {
    if (this.#faults.during()('lost-notification')) return;
    if (this.interrupt.drained) this.#changed.clear();
    this.#changed.add(bSlot);
    const slots = this.slots.map(({ card }, n) => ({
      present: card !== undefined,
      changed: this.#changed.has(n),
    }));
    this.interrupt.discard();
    this.interrupt.send(
      encodeNotification({ bMessageType: NotificationType.NotifySlotChange, slots }),
    );
  }
}
