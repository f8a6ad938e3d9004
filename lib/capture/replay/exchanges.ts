/** Extracts from one interface's traffic what an application would have asked for and been told. */
import { ClassRequest, CommandStatus, commandStatusOf, CommandType } from '../../ccid/messages';
import { readAtr } from '../../simulator/card/session';
import { join, type MaskedBytes, slice } from '../formats/masked-bytes';
import { UrbStatus } from '../formats/urb';
import { Masker } from '../masking/masker';
import { ByteStore } from '../traffic/byte-store';
import type { DissectedCommand, DissectedReply, Dissected } from '../traffic/dissected';
import { type CcidEvent, isBulk } from '../traffic/events';
import { templateOf } from '../traffic/secure-command';
import { Exchange } from './exchange';

export interface SlotExchanges {
  /** APDUs and Secure commands, in order. */
  exchanges: Exchange[];
  /** The last one seen. */
  atr?: Buffer;
}

export interface CapturedExchanges {
  slots: Map<number, SlotExchanges>;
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
export function padCommandOf(abData: MaskedBytes): MaskedBytes {
  const template = templateOf(abData);
  return template ? join([slice(abData, 0, 1), slice(template, 0, 4)]) : abData;
}

export function extractExchanges(
  events: readonly CcidEvent[],
  isRecording: boolean,
): CapturedExchanges {
  const extractor = new ExchangeExtractor(isRecording);
  const masker = new Masker();
  for (const event of events) {
    if (event.kind === 'control' && event.setup.bRequest === ClassRequest.GET_DATA_RATES) {
      if (event.status === UrbStatus.ok) extractor.captured.dataRates = event.data;
    }
    if (event.kind === 'control') extractor.hostStoppedWaiting();
    else if (!isBulk(event)) extractor.callInterrupted();
    const dissected = isBulk(event) ? masker.follow(event.frame, event.kind) : undefined;
    if (!dissected) continue;
    extractor.take(dissected, event);
  }
  return extractor.captured;
}

interface SlotState extends SlotExchanges {
  protocol?: number;
  /** The exchange that replies belong to. */
  current?: Exchange;
  /** When it began, in microseconds. */
  sentAt?: number;
  /** The packet in which the command under way began. */
  began?: CcidEvent;
  /** T=1 was resynchronized while `current` had no response. */
  resynchronized?: boolean;
}

class ExchangeExtractor {
  readonly #slots = new Map<number, SlotState>();
  readonly captured: CapturedExchanges = {
    slots: this.#slots,
    escapes: [],
    setUpEscapes: 0,
    lastPacket: 0,
  };
  readonly #store = new ByteStore();
  readonly #isRecording: boolean;
  #powered = false;
  /** The exchange whose message the reader has yet to answer, with nothing else amiss. */
  #awaited?: Exchange;

  constructor(isRecording: boolean) {
    this.#isRecording = isRecording;
  }

  /** The host does something else, so it is no longer waiting. */
  hostStoppedWaiting(): void {
    if (this.#awaited && this.#isRecording) this.#awaited.abandoned = true;
    this.#awaited = undefined;
  }

  /** A notification or a failed transfer ends a call without its caller's doing. */
  callInterrupted(): void {
    this.#awaited = undefined;
  }

  take(dissected: Dissected, event: CcidEvent): void {
    const { bSlot, bProtocolNum } = dissected.message;
    const slot = this.#slots.get(bSlot) ?? { exchanges: [] };
    this.#slots.set(bSlot, slot);
    this.captured.lastPacket = event.packet;
    if (dissected.direction === 'command') {
      slot.protocol = bProtocolNum ?? slot.protocol;
      this.hostStoppedWaiting();
      this.#command(slot, dissected, event);
      if (belongsTo(slot.current, dissected)) this.#awaited = slot.current;
    } else if (dissected.answers) {
      if (commandStatusOf(dissected.message) !== CommandStatus.timeExtension)
        this.#awaited = undefined;
      this.#reply(slot, dissected, event);
    }
  }

  #command(slot: SlotState, dissected: DissectedCommand, event: CcidEvent): void {
    const { t1, piece, pieces = [], message } = dissected;
    const last = slot.exchanges.at(-1);
    const byDriver =
      event.kind === 'command' && (event.origin === 'driver' || event.origin === 'presumed-driver');
    const begin = (
      kind: Exchange['kind'],
      command: MaskedBytes,
      { packet, time } = event,
    ): Exchange => {
      const { atr, protocol } = slot;
      slot.resynchronized = false;
      slot.sentAt = time;
      if (last && kind !== 'Escape') last.followedBy ??= 'exchange';
      const exchange = new Exchange(kind, packet, command, this.#store);
      return (slot.current = Object.assign(exchange, { atr, protocol, byDriver }));
    };
    if (message.bMessageType === CommandType.Escape) {
      this.captured.escapes.push(begin('Escape', dissected.abData));
      if (!this.#powered) this.captured.setUpEscapes++;
    } else if (message.bMessageType === CommandType.Secure) {
      slot.exchanges.push(begin('Secure', padCommandOf(dissected.abData)));
    } else if (message.bMessageType === CommandType.IccPowerOn) {
      [slot.current, slot.resynchronized] = [undefined, false];
      if (last) last.followedBy ??= 'power-on';
    }
    if (t1?.block.kind === 'S' && t1.block.control === 'RESYNCH') slot.resynchronized = true;
    if (!piece || dissected.repeated) return;
    if (piece.offset === 0) slot.began = event;
    if (!dissected.complete) {
      // A failure from here on is that of a command which never got whole to the card.
      slot.current = undefined;
      return;
    }
    const command = join(pieces);
    // libccid sends a command again after a resynchronization; its caller sent it once. Ours never does.
    const isResent = slot.resynchronized && !this.#isRecording && last && !last.response;
    if (isResent && last.command.bytes.equals(command.bytes)) slot.exchanges.pop();
    this.#powered = true;
    const exchange = begin('APDU', command, slot.began);
    if (!byDriver) slot.exchanges.push(exchange);
  }

  #reply(slot: SlotState, dissected: DissectedReply, { time }: CcidEvent): void {
    const { message, role, answers } = dissected;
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
    exchange.duration = time - (slot.sentAt ?? time);
    exchange.framed ||= dissected.t1 !== undefined || answers?.t1 !== undefined;
    // In T=1 the host may yet recover from a failure, and the response then takes its place.
    if (status !== CommandStatus.processed)
      exchange.failure = { bStatus: message.bStatus, bError: message.bError };
    else if (isEscape || dissected.complete) {
      exchange.answer(isEscape ? message.abData : join(dissected.pieces ?? []).bytes);
      slot.current = undefined;
    }
  }
}

function belongsTo(
  exchange: Exchange | undefined,
  dissected: DissectedCommand | undefined,
): boolean {
  const type = dissected?.message.bMessageType;
  if (exchange?.kind === 'Escape') return type === CommandType.Escape;
  return type === CommandType.XfrBlock || type === CommandType.Secure;
}
