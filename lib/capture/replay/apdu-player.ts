/**
 * Replays the exchanges extracted from any driver's capture.
 *
 * It is a reader that agrees to every set-up, with the simulator's T=1 card behind it. It takes
 * blocks or whole APDUs as they come, since the driver may choose another level than was captured.
 */
import { EMPTY } from '../../bytes';
import { ClassRequest, CommandType, IccStatus } from '../../ccid/messages';
import { encodeNotification, NotificationType } from '../../ccid/notifications';
import type { Origin } from '../../ccid/origin';
import { SlotError } from '../../ccid/slot-errors';
import { after, type Timer } from '../../clock';
import type { SecretsPolicy } from '../../secrets/policy';
import { fail } from '../../simulator/core/job';
import type { Outcome } from '../../simulator/core/slot';
import type { ControlSetup } from '../../usb/device';
import { join, type MaskedBytes, toMaskedBytes } from '../formats/masked-bytes';
import { Masker } from '../masking/masker';
import type { DissectedCommand } from '../traffic/dissected';
import { CapturedCard, errorOf } from './captured-card';
import type { Exchange } from './exchange';
import { EscapeTable, ExchangeCursor } from './exchange-cursor';
import { type CapturedExchanges, padCommandOf } from './exchanges';
import { showExchange } from './mismatch';
import {
  dissectCommand,
  type Leftover,
  type Pipes,
  type Player,
  replyTo,
  transferFailed,
} from './player';
import type { SetUpAnswers } from './set-up-answers';

const NOTHING: Outcome = { abData: EMPTY };

interface Slot {
  cursor: ExchangeCursor;
  present: boolean;
  card?: CapturedCard;
}

export class ApduPlayer implements Player {
  readonly #captured: CapturedExchanges;
  readonly #setUp: SetUpAnswers;
  readonly #pipes: Pipes;
  readonly #timed: boolean;
  readonly #slots = new Map<number, Slot>();
  readonly #escapes: EscapeTable;
  /** Follows the replay itself, to tell blocks from APDUs and to keep PINs out of mismatches. */
  readonly #masker: Masker;
  readonly #secrets: SecretsPolicy;
  #timer?: Timer;
  /** Sends the failure of an abandoned exchange, which the driver finds before its next reply. */
  #sendLate?: () => void;

  constructor(
    captured: CapturedExchanges,
    setUp: SetUpAnswers,
    pipes: Pipes,
    timed: boolean,
    secrets: SecretsPolicy,
  ) {
    this.#secrets = secrets;
    this.#masker = new Masker(secrets);
    this.#captured = captured;
    this.#setUp = setUp;
    this.#pipes = pipes;
    this.#timed = timed;
    this.#escapes = new EscapeTable(captured, secrets);
    for (const [bSlot, slot] of captured.slots) {
      const cursor = new ExchangeCursor(slot, captured.lastPacket, secrets);
      this.#slots.set(bSlot, { cursor, present: cursor.atr !== undefined });
    }
  }

  start(): void {
    // This reader only ever answers.
  }

  stop(): void {
    this.#timer?.clear();
  }

  async command(frame: MaskedBytes, origin: Origin): Promise<void> {
    this.#sendLate?.();
    this.#sendLate = undefined;
    const command = dissectCommand(this.#masker, frame);
    const slot = this.#slots.get(command.message.bSlot);
    const taken: Exchange[] = [];
    const answer = (exchange: Exchange): Buffer => {
      taken.push(exchange);
      if (slot && lostCard(exchange)) [slot.present, slot.card] = [false, undefined];
      return exchange.response ?? fail(errorOf(exchange, command));
    };
    const reply = await replyTo(
      command,
      () => this.#execute(command, origin === 'driver', slot, answer),
      () => iccStatusOf(slot),
    );
    const [exchange] = taken;
    const send = (): void => {
      this.#masker.follow(toMaskedBytes(reply), 'reply');
      this.#pipes.bulkIn.send(reply);
      if (slot?.cursor.next && exchange && lostCard(exchange)) this.#reinsert(slot);
    };
    this.stop();
    if (exchange?.abandoned && !exchange.response) {
      // The caller will give up again. A late failure ends a T=0 session, so only one that ended.
      if (exchange.followedBy === 'power-on') this.#sendLate = send;
    } else if (this.#timed && exchange) this.#timer = after(exchange.duration / 1000, send);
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
    return (
      next && { count: rest.length, packet: next.packet, ...showExchange(next, this.#secrets) }
    );
  }

  #execute(
    command: DissectedCommand,
    byDriver: boolean,
    slot: Slot | undefined,
    answer: (exchange: Exchange) => Buffer,
  ): Outcome | Promise<Outcome> {
    const { message, abData, pieces = [] } = command;
    if (message.bMessageType === CommandType.Escape) {
      const exchange = this.#escapes.take(abData, byDriver);
      if (exchange) return { abData: answer(exchange) };
      if (byDriver) return NOTHING;
      throw this.#escapes.mismatch(abData);
    }
    const present = (): Slot => (slot?.present ? slot : fail(SlotError.ICC_MUTE));
    const card = (): CapturedCard => slot?.card ?? fail(SlotError.ICC_MUTE);
    const take = (kind: Exchange['kind'], data: MaskedBytes): Exchange =>
      present().cursor.take(kind, data, card().protocol);
    switch (message.bMessageType) {
      case CommandType.IccPowerOn: {
        const { cursor } = present();
        const atr = cursor.atr ?? fail(SlotError.ICC_MUTE);
        const powered = (present().card = new CapturedCard(atr, this.#pipes.maxData));
        powered.protocol = cursor.next?.protocol ?? powered.protocol;
        return { abData: atr };
      }
      case CommandType.IccPowerOff:
        if (slot) slot.card = undefined;
        return NOTHING;
      case CommandType.SetParameters:
      case CommandType.GetParameters:
      case CommandType.ResetParameters:
        return card().parameters(message);
      case CommandType.XfrBlock:
        return card().transfer(command, () =>
          byDriver
            ? this.#setUp.respond(command, slot?.cursor.next?.packet ?? Infinity)
            : answer(take('APDU', join(pieces))),
        );
      case CommandType.Secure: {
        const exchange = take('Secure', padCommandOf(abData));
        return card().secure(command, answer(exchange), exchange.framed);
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

function lostCard({ kind, response, failure }: Exchange): boolean {
  return kind !== 'Escape' && !response && (failure?.bStatus ?? 0) % 4 === IccStatus.absent;
}

function iccStatusOf(slot: Slot | undefined): number {
  if (slot?.card) return IccStatus.active;
  return slot?.present ? IccStatus.inactive : IccStatus.absent;
}
