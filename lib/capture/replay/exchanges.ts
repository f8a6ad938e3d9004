/** Lifts out of one interface's traffic what an application would have asked for and been told. */
import {
  ClassRequest,
  CommandStatus,
  commandStatusOf,
  CommandType,
  type Reply,
} from '../../ccid/messages';
import { readAtr } from '../../simulator/card/session';
import { join, type Marked, slice } from '../formats/masked-bytes';
import { UrbStatus } from '../formats/urb';
import { Masker } from '../masking/masker';
import type { CommandStep, ReplyStep, Step } from '../traffic/dissected';
import { type CcidEvent, isBulk } from '../traffic/events';
import { templateOf } from '../traffic/secure-command';
import { loosener } from './ignore-data';
import type { PlayerSettings } from './player';

/** A command and its outcome. With neither a response nor a failure, it went unanswered. */
export interface Exchange {
  kind: 'APDU' | 'Secure' | 'Escape';
  packet: number;
  /** The APDU, the {@link padCommandOf} a Secure, or an escape's abData. */
  command: Marked;
  response?: Buffer;
  failure?: Pick<Reply, 'bStatus' | 'bError'>;
  /** Our driver's caller gave up on it, by a time limit or a signal. */
  abandoned?: boolean;
  /** What came next for this card, other than escapes and polls. */
  followedBy?: 'exchange' | 'power-on';
  /** In microseconds. */
  sentAt: number;
  duration: number;
  /** Of the card that got it. */
  atr?: Buffer;
  protocol?: number;
  /** It travelled in T=1 blocks. */
  framed?: boolean;
}

export interface SlotScript {
  /** APDUs and Secure commands, in order. */
  exchanges: Exchange[];
  /** The last one seen. */
  atr?: Buffer;
}

export interface Script {
  slots: Map<number, SlotScript>;
  /** In order. Those before `setUpEscapes` came before any card was powered. */
  escapes: Exchange[];
  setUpEscapes: number;
  dataRates?: Buffer;
  lastPacket: number;
}

/**
 * What identifies a Secure command across drivers: bPINOperation and the template's header. Time
 * limits, prompts and the rest are each driver's own choice.
 */
export function padCommandOf(abData: Marked): Marked {
  const template = templateOf(abData);
  return template ? join([slice(abData, 0, 1), slice(template, 0, 4)]) : abData;
}

export function lift(
  events: readonly CcidEvent[],
  { ignoreData }: PlayerSettings,
  isRecording: boolean,
): Script {
  const lifter = new Lifter(isRecording);
  const [masker, free] = [new Masker(), loosener(ignoreData)];
  for (const event of events) {
    if (event.kind === 'control' && event.setup.bRequest === ClassRequest.GET_DATA_RATES) {
      if (event.status === UrbStatus.ok) lifter.script.dataRates = event.data;
    }
    if (event.kind === 'control') lifter.moveOn();
    else if (!isBulk(event)) lifter.disturb();
    const step = isBulk(event) ? masker.follow(event.frame, event.kind) : undefined;
    if (!step) continue;
    free(step);
    lifter.take(step, event);
  }
  return lifter.script;
}

interface SlotState extends SlotScript {
  protocol?: number;
  /** The exchange that replies belong to. */
  current?: Exchange;
  /** The packet in which the command under way began. */
  began?: CcidEvent;
  /** T=1 was resynchronized while `current` had no response. */
  resynchronized?: boolean;
}

class Lifter {
  readonly #slots = new Map<number, SlotState>();
  readonly script: Script = { slots: this.#slots, escapes: [], setUpEscapes: 0, lastPacket: 0 };
  readonly #isRecording: boolean;
  #powered = false;
  /** The exchange whose message the reader has yet to answer, with nothing else amiss. */
  #awaited?: Exchange;

  constructor(isRecording: boolean) {
    this.#isRecording = isRecording;
  }

  /** The host does something else, so it is no longer waiting. */
  moveOn(): void {
    if (this.#awaited && this.#isRecording) this.#awaited.abandoned = true;
    this.#awaited = undefined;
  }

  /** News or a failed transfer ends a call without its caller's doing. */
  disturb(): void {
    this.#awaited = undefined;
  }

  take(step: Step, event: CcidEvent): void {
    const { bSlot, bProtocolNum } = step.message;
    const slot = this.#slots.get(bSlot) ?? { exchanges: [] };
    this.#slots.set(bSlot, slot);
    this.script.lastPacket = event.packet;
    if (step.direction === 'command') {
      slot.protocol = bProtocolNum ?? slot.protocol;
      this.moveOn();
      this.#command(slot, step, event);
      if (belongsTo(slot.current, step)) this.#awaited = slot.current;
    } else if (step.answers) {
      if (commandStatusOf(step.message) !== CommandStatus.timeExtension) this.#awaited = undefined;
      this.#reply(slot, step, event);
    }
  }

  #command(slot: SlotState, step: CommandStep, event: CcidEvent): void {
    const { t1, piece, pieces = [], message } = step;
    const last = slot.exchanges.at(-1);
    const begin = (kind: Exchange['kind'], command: Marked, { packet, time } = event): Exchange => {
      const { atr, protocol } = slot;
      slot.resynchronized = false;
      if (last && kind !== 'Escape') last.followedBy ??= 'exchange';
      return (slot.current = { kind, packet, command, sentAt: time, duration: 0, atr, protocol });
    };
    if (message.bMessageType === CommandType.Escape) {
      this.script.escapes.push(begin('Escape', step.abData));
      if (!this.#powered) this.script.setUpEscapes++;
    } else if (message.bMessageType === CommandType.Secure) {
      slot.exchanges.push(begin('Secure', padCommandOf(step.abData)));
    } else if (message.bMessageType === CommandType.IccPowerOn) {
      [slot.current, slot.resynchronized] = [undefined, false];
      if (last) last.followedBy ??= 'power-on';
    }
    if (t1?.block.kind === 'S' && t1.block.control === 'RESYNCH') slot.resynchronized = true;
    if (!piece || step.repeated) return;
    if (piece.offset === 0) slot.began = event;
    if (!step.complete) {
      // A failure from here on is that of a command which never got whole to the card.
      slot.current = undefined;
      return;
    }
    const command = join(pieces);
    // libccid sends a command again after a resynchronization; its caller sent it once. Ours never does.
    const isResent = slot.resynchronized && !this.#isRecording && last && !last.response;
    if (isResent && last.command.bytes.equals(command.bytes)) slot.exchanges.pop();
    this.#powered = true;
    slot.exchanges.push(begin('APDU', command, slot.began));
  }

  #reply(slot: SlotState, step: ReplyStep, { time }: CcidEvent): void {
    const { message, role, answers } = step;
    const status = commandStatusOf(message);
    if (role === 'atr') {
      slot.atr = message.abData;
      slot.protocol = readAtr(message.abData).protocols[0];
      this.#powered = true;
    } else if (status === CommandStatus.processed) {
      slot.protocol = message.bProtocolNum ?? slot.protocol;
    }

    const exchange = slot.current;
    const isEscape = exchange?.kind === 'Escape';
    if (!exchange || !belongsTo(exchange, answers) || status === CommandStatus.timeExtension)
      return;
    exchange.duration = time - exchange.sentAt;
    exchange.framed ||= step.t1 !== undefined || answers?.t1 !== undefined;
    // In T=1 the host may yet recover from a failure, and the response then takes its place.
    if (status !== CommandStatus.processed) exchange.failure = message;
    else if (isEscape || step.complete) {
      exchange.response = isEscape ? message.abData : join(step.pieces ?? []).bytes;
      slot.current = undefined;
    }
  }
}

function belongsTo(exchange: Exchange | undefined, step: CommandStep | undefined): boolean {
  const type = step?.message.bMessageType;
  if (exchange?.kind === 'Escape') return type === CommandType.Escape;
  return type === CommandType.XfrBlock || type === CommandType.Secure;
}
