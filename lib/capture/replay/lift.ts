/** Lifts out of one interface's traffic what an application would have asked for and been told. */
import {
  ClassRequest,
  CommandStatus,
  commandStatusOf,
  CommandType,
  type Reply,
} from '../../ccid/messages';
import { readAtr } from '../../simulator/card/session';
import { type CcidEvent, isBulk } from '../events';
import { UrbStatus } from '../formats/urb';
import { join, type Marked, slice } from '../marked';
import { Masker } from '../masker';
import { templateOf } from '../secure';
import type { CommandStep, ReplyStep, Step } from '../step';
import { loosener } from './loosen';
import type { PlayerSettings } from './player';

/** A command and its outcome. With neither a response nor a failure, it went unanswered. */
export interface Exchange {
  kind: 'APDU' | 'Secure' | 'Escape';
  packet: number;
  /** The APDU, the {@link padCommandOf} a Secure, or an escape's abData. */
  command: Marked;
  response?: Buffer;
  failure?: Pick<Reply, 'bStatus' | 'bError'>;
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

export function lift(events: readonly CcidEvent[], { ignoreData }: PlayerSettings): Script {
  const lifter = new Lifter();
  const [masker, free] = [new Masker(), loosener(ignoreData)];
  for (const event of events) {
    if (event.kind === 'control' && event.setup.bRequest === ClassRequest.GET_DATA_RATES) {
      if (event.status === UrbStatus.ok) lifter.script.dataRates = event.data;
    }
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
  #powered = false;

  take(step: Step, event: CcidEvent): void {
    const { bSlot, bProtocolNum } = step.message;
    const slot = this.#slots.get(bSlot) ?? { exchanges: [] };
    this.#slots.set(bSlot, slot);
    this.script.lastPacket = event.packet;
    if (step.direction === 'command') {
      slot.protocol = bProtocolNum ?? slot.protocol;
      this.#command(slot, step, event);
    } else if (step.answers) {
      this.#reply(slot, step, event);
    }
  }

  #command(slot: SlotState, step: CommandStep, event: CcidEvent): void {
    const { t1, piece, pieces = [], message } = step;
    const begin = (kind: Exchange['kind'], command: Marked, { packet, time } = event): Exchange => {
      const { atr, protocol } = slot;
      slot.resynchronized = false;
      return (slot.current = { kind, packet, command, sentAt: time, duration: 0, atr, protocol });
    };
    if (message.bMessageType === CommandType.Escape) {
      this.script.escapes.push(begin('Escape', step.abData));
      if (!this.#powered) this.script.setUpEscapes++;
    } else if (message.bMessageType === CommandType.Secure) {
      slot.exchanges.push(begin('Secure', padCommandOf(step.abData)));
    } else if (message.bMessageType === CommandType.IccPowerOn) {
      [slot.current, slot.resynchronized] = [undefined, false];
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
    const last = slot.exchanges.at(-1);
    // libccid sends a command again after a resynchronization; its caller sent it once.
    if (slot.resynchronized && last && !last.response && last.command.bytes.equals(command.bytes)) {
      slot.exchanges.pop();
    }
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
    const type = answers?.message.bMessageType;
    const isEscape = exchange?.kind === 'Escape';
    const belongs = isEscape
      ? type === CommandType.Escape
      : type === CommandType.XfrBlock || type === CommandType.Secure;
    if (!exchange || !belongs || status === CommandStatus.timeExtension) return;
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
