/**
 * Replays the exchanges extracted from any driver's capture.
 *
 * It is a reader that agrees to every set-up, with the simulator's T=1 card behind it. It takes
 * blocks or whole APDUs as they come, since the driver may choose another level than was captured.
 */
import { EMPTY } from '../../bytes';
import type { ClassDescriptor } from '../../ccid/descriptor';
import {
  ClassRequest,
  CommandStatus,
  CommandType,
  encodeReply,
  HEADER_LENGTH,
  IccStatus,
  replyTypeOf,
} from '../../ccid/messages';
import { encodeNotification, NotificationType } from '../../ccid/notifications';
import { SlotError } from '../../ccid/slot-errors';
import { fail, SlotFailure } from '../../simulator/core/job';
import type { Outcome } from '../../simulator/core/slot';
import type { ControlSetup } from '../../usb/device';
import { type MaskedBytes, toMaskedBytes } from '../formats/masked-bytes';
import { Masker } from '../masking/masker';
import type { DissectedCommand } from '../traffic/dissected';
import { CapturedCard } from './captured-card';
import { EscapeTable, ExchangeCursor, showExchange } from './exchange-cursor';
import type { Exchange, CapturedExchanges } from './exchanges';
import { unexpected } from './mismatch';
import { later, type Leftover, type Pipes, type Player, transferFailed } from './player';

const NOTHING: Outcome = { abData: EMPTY };

/** What our driver asks ACS and Gemalto pads at open. It does without if the capture cannot say. */
const SET_UP_ESCAPES = ['0400000000', '6a'];

interface Slot {
  cursor: ExchangeCursor;
  present: boolean;
  card?: CapturedCard;
}

export class ApduPlayer implements Player {
  readonly #captured: CapturedExchanges;
  readonly #descriptor: ClassDescriptor;
  readonly #pipes: Pipes;
  readonly #timed: boolean;
  readonly #slots = new Map<number, Slot>();
  readonly #escapes: EscapeTable;
  /** Follows the replay itself, to tell blocks from APDUs and to keep PINs out of mismatches. */
  readonly #masker = new Masker();
  #cancelWait?: () => void;
  /** Sends the failure of an abandoned exchange, which the driver finds before its next reply. */
  #sendLate?: () => void;

  constructor(
    captured: CapturedExchanges,
    descriptor: ClassDescriptor,
    pipes: Pipes,
    timed: boolean,
  ) {
    this.#captured = captured;
    this.#descriptor = descriptor;
    this.#pipes = pipes;
    this.#timed = timed;
    this.#escapes = new EscapeTable(captured);
    for (const [bSlot, slot] of captured.slots) {
      const cursor = new ExchangeCursor(slot, captured.lastPacket);
      this.#slots.set(bSlot, { cursor, present: cursor.atr !== undefined });
    }
  }

  start(): void {
    // This reader only ever answers.
  }

  stop(): void {
    this.#cancelWait?.();
  }

  async command(frame: MaskedBytes): Promise<void> {
    this.#sendLate?.();
    this.#sendLate = undefined;
    const dissected = this.#masker.follow(frame, 'command');
    if (dissected?.direction !== 'command') {
      throw unexpected('This is no CCID command', { description: 'unknown', data: frame });
    }
    const { bMessageType, bSlot, bSeq } = dissected.message;
    const slot = this.#slots.get(bSlot);
    const taken: Exchange[] = [];
    let [outcome, status, bError] = [NOTHING, CommandStatus.processed as number, 0];
    try {
      outcome = await this.#execute(dissected, slot, (exchange) => {
        taken.push(exchange);
        return exchange.response ?? fail(errorOf(exchange, dissected));
      });
    } catch (error) {
      if (!(error instanceof SlotFailure)) throw error;
      [status, bError] = [CommandStatus.failed, error.bError];
    }
    const [exchange] = taken;
    const cardLeft =
      !exchange?.response && (exchange?.failure?.bStatus ?? 0) % 4 === IccStatus.absent;
    if (slot && cardLeft && exchange?.kind !== 'Escape')
      [slot.present, slot.card] = [false, undefined];
    const bStatus = (status << 6) | iccStatusOf(slot);
    const body = { bMessageType: replyTypeOf(bMessageType), bStatus, bError, ...outcome };
    const send = (): void => {
      const reply = encodeReply(body, bSlot, bSeq);
      this.#masker.follow(toMaskedBytes(reply), 'reply');
      this.#pipes.bulkIn.send(reply);
      if (slot?.cursor.next && cardLeft) this.#reinsert(slot);
    };
    this.stop();
    if (exchange?.abandoned && !exchange.response) {
      // The caller will give up again. A late failure ends a T=0 session, so only one that ended.
      if (exchange.followedBy === 'power-on') this.#sendLate = send;
    } else if (this.#timed && exchange) this.#cancelWait = later(exchange.duration / 1000, send);
    else send();
  }

  control({ bRequest }: ControlSetup): Buffer {
    if (bRequest === ClassRequest.ABORT) return EMPTY;
    const table = bRequest === ClassRequest.GET_DATA_RATES ? this.#captured.dataRates : undefined;
    if (table) return table;
    throw transferFailed('the reader has not answered this control request');
  }

  leftover(): Leftover | undefined {
    const slots = [...this.#slots.values()].flatMap(({ cursor }) => cursor.rest);
    const rest = [...slots, ...this.#escapes.rest].sort((a, b) => a.packet - b.packet);
    const [next] = rest;
    return next && { count: rest.length, packet: next.packet, ...showExchange(next) };
  }

  #execute(
    dissected: DissectedCommand,
    slot: Slot | undefined,
    answer: (exchange: Exchange) => Buffer,
  ): Outcome | Promise<Outcome> {
    const card = (): CapturedCard => slot?.card ?? fail(SlotError.ICC_MUTE);
    switch (dissected.message.bMessageType) {
      case CommandType.IccPowerOn: {
        const atr = (slot?.present ? slot.cursor.atr : undefined) ?? fail(SlotError.ICC_MUTE);
        const maxData = this.#descriptor.dwMaxCCIDMessageLength - HEADER_LENGTH;
        if (slot) slot.card = new CapturedCard(atr, slot.cursor, maxData);
        return { abData: atr };
      }
      case CommandType.IccPowerOff:
        if (slot) slot.card = undefined;
        return NOTHING;
      case CommandType.SetParameters:
      case CommandType.GetParameters:
      case CommandType.ResetParameters:
        return card().parameters(dissected.message);
      case CommandType.XfrBlock:
        return card().transfer(dissected, answer);
      case CommandType.Secure:
        return card().secure(dissected, answer);
      case CommandType.Escape: {
        const exchange = this.#escapes.take(dissected.abData);
        if (exchange) return { abData: answer(exchange) };
        if (SET_UP_ESCAPES.includes(dissected.abData.bytes.toString('hex')))
          fail(SlotError.CMD_NOT_SUPPORTED);
        throw this.#escapes.mismatch(dissected.abData);
      }
      default:
        return NOTHING;
    }
  }

  /** The capture goes on with a card, so one comes back. */
  #reinsert(slot: Slot): void {
    slot.present = true;
    const slots = Array.from({ length: this.#pipes.slotCount }, (_, bSlot) => {
      const other = this.#slots.get(bSlot);
      return { present: other?.present ?? false, changed: other === slot };
    });
    const bMessageType = NotificationType.NotifySlotChange;
    this.#pipes.interruptIn?.send(encodeNotification({ bMessageType, slots }));
  }
}

/** A mute card ends a T=0 session, which is wrong where the captured one went on. */
function errorOf({ failure, followedBy }: Exchange, { t1 }: DissectedCommand): number {
  if (failure) return failure.bError;
  return followedBy === 'exchange' && !t1 ? SlotError.CMD_ABORTED : SlotError.ICC_MUTE;
}

function iccStatusOf(slot: Slot | undefined): number {
  if (slot?.card) return IccStatus.active;
  return slot?.present ? IccStatus.inactive : IccStatus.absent;
}
