/**
 * One slot: whether a card is in it, and whether that is still the card that we powered.
 *
 * After a notification, GetSlotStatus runs before the next command: a card that we powered and that
 * now reads "inactive" is another card, or one that lost power in a suspend.
 */
import { EMPTY } from '../bytes';
import type { Request } from '../ccid/bulk-pair';
import { Call, type Logger } from '../ccid/call';
import {
  CommandStatus,
  commandStatusOf,
  CommandType,
  IccStatus,
  iccStatusOf,
  messageName,
  type Reply,
} from '../ccid/messages';
import { type Notification, NotificationType } from '../ccid/notifications';
import { GET_SLOT_STATUS } from '../ccid/pipe';
import { describeSlotError, isLineFault, isRefusal, SlotError } from '../ccid/slot-errors';
import { after, every, type Timer } from '../clock';
import type { SlotProfile } from '../discovery/profile';
import { CcidError, hasCode, messageOf } from '../errors';
import type { SecretsPolicy } from '../secrets/policy';
import type { Session } from '../tpdu/session';
import type { SlotClaim, SlotListener } from './claim';
import { CallQueue, NO_OPTIONS } from './queue';
import { SlotChangeFilter } from './slot-change-filter';

/** Whether a card is in the slot, and whether it is powered. */
export type SlotStatus = 'absent' | 'inactive' | 'active';

export type SlotEvent = 'card' | 'cardRemoved' | 'removed' | 'close';

export const POLL_MS = 250;

const ESCAPE_TIMEOUT_MS = 30_000;
const POWER_OFF_TRIES = 10;
const CLOSE_TIMEOUT_MS = 2000;
const POWER_OFF: Request = {
  bMessageType: CommandType.IccPowerOff,
  abData: EMPTY,
  timeoutMs: 3000,
};

export class Slot implements SlotListener {
  readonly queue: CallQueue;
  readonly secrets: SecretsPolicy;
  /** The latest session, which may have ended. */
  session: Session | undefined;
  /** The latest that the application itself has had, as opposed to a PC/SC handle. */
  held: Session | undefined;
  present = false;
  /** How many times a card has left. */
  removals = 0;
  /** Something may have changed since the last GetSlotStatus. */
  needsStatus = false;
  /** Why the slot is of no more use. */
  ended: CcidError | undefined;
  onEvent: ((event: SlotEvent) => void) | undefined;

  readonly #claim: SlotClaim;
  readonly #changes: SlotChangeFilter;
  /** We have asked for power, and not yet taken it away. */
  #powered = false;
  /** The reader says that the slot is empty although the card in it answers, as SAM slots do. */
  #hidesCard = false;
  #checkQueued = false;
  #pollTimer: Timer | undefined;
  #retryTimer: Timer | undefined;
  #closing: Promise<void> | undefined;
  #dataRates: number[] | undefined;
  /** The latest command was the GetSlotStatus that found a new card. */
  #foundNewCard = false;

  constructor(
    claim: SlotClaim,
    readonly profile: SlotProfile,
    readonly logger: Logger | undefined,
  ) {
    this.#claim = claim;
    this.secrets = claim.secrets;
    this.queue = new CallQueue(logger);
    this.#changes = new SlotChangeFilter(
      profile.notificationDelayMs,
      profile.features.autoActivation,
    );
  }

  /** Whether a swap of the card would show, in the slot's status or by a notification. */
  get showsSwaps(): boolean {
    return !this.#hidesCard || !this.#pollTimer;
  }

  /** Sends a command, and rejects if the reader reports that it failed. */
  send(request: Request, call: Call): Promise<Reply> {
    if (request.bMessageType === CommandType.IccPowerOn) this.#powered = true;
    return this.#exchange(request, call, (reply) => {
      if (commandStatusOf(reply) === CommandStatus.processed || isEmptySlotReport(request, reply))
        return reply;
      throw this.#failure(request, reply, call);
    });
  }

  async status(call: Call): Promise<SlotStatus> {
    this.needsStatus = false;
    if (this.#hidesCard && this.#powered) return 'active';
    try {
      const icc = iccStatusOf(await this.send(GET_SLOT_STATUS, call));
      this.#foundNewCard = !this.present && icc === IccStatus.inactive;
      return this.#observe(icc);
    } catch (error) {
      this.needsStatus = true;
      throw error;
    }
  }

  /** The same, for a call made in answer to the `card` event, which has just had the status asked. */
  statusAfterInsertion(call: Call): Promise<SlotStatus> {
    return this.#foundNewCard && !this.needsStatus
      ? Promise.resolve('inactive')
      : this.status(call);
  }

  /** The first status. Some readers give a true one only after a power-off. */
  async start(call: Call): Promise<void> {
    const { powerOffAtOpen, asAcsccid } = this.profile.quirk;
    const sendUntilProcessed = async (
      request: Request,
      tries: number,
    ): Promise<Reply | undefined> => {
      for (; tries > 0; tries--) {
        const reply = await this.#exchange(request, call);
        if (commandStatusOf(reply) === CommandStatus.processed) return reply;
      }
      return undefined;
    };
    const first = powerOffAtOpen ? undefined : await sendUntilProcessed(GET_SLOT_STATUS, 1);
    if (first) this.#observe(iccStatusOf(first));
    else {
      if (!asAcsccid) await sendUntilProcessed(POWER_OFF, powerOffAtOpen ? POWER_OFF_TRIES : 1);
      await this.status(call).catch((error: unknown) => {
        if (!hasCode(error, 'NOT_SUPPORTED')) throw error;
      });
    }
  }

  /** A card has answered a power-on, although the reader had reported none. */
  async foundCard(call: Call): Promise<void> {
    this.#setPresent(true);
    const reply = await this.#exchange(GET_SLOT_STATUS, call);
    this.#hidesCard =
      iccStatusOf(reply) === IccStatus.absent || commandStatusOf(reply) !== CommandStatus.processed;
    this.needsStatus = false;
    this.logger?.debug({ stillFalse: this.#hidesCard }, 'the slot status was false');
  }

  async escape(
    abData: Buffer,
    call: Call,
    { timeoutMs = ESCAPE_TIMEOUT_MS, isQuery = false } = {},
  ): Promise<Buffer> {
    const isCallers = call.origin !== 'driver';
    call.secret = isCallers && (!call.tracing || this.secrets.hidesEscape(abData));
    const request = {
      bMessageType: CommandType.Escape,
      abData,
      timeoutMs: Math.max(timeoutMs, call.timeoutMs),
      commits: isCallers && !isQuery,
    };
    return (await this.send(request, call)).abData;
  }

  async powerOff(call: Call): Promise<void> {
    await this.send(POWER_OFF, call);
    this.#powered = false;
  }

  async dataRates(call: Call): Promise<number[]> {
    const count = this.profile.ccid.descriptor.bNumDataRatesSupported;
    return (this.#dataRates ??=
      count > 0 ? await call.until(this.#claim.pipe.dataRates(count)) : []);
  }

  onNotification(notification: Notification): void {
    if (notification.bMessageType === NotificationType.HardwareError) {
      if (notification.bSlot !== this.profile.bSlot) return;
      this.logger?.debug({ code: notification.bHardwareErrorCode }, 'hardware error');
    } else {
      const { present = this.present, changed = false } =
        notification.slots[this.profile.bSlot] ?? {};
      if (present === this.present && !changed) return;
      const poweredAt = this.session?.ended ? undefined : this.session?.startedAt;
      if (this.#changes.provesRemoval(present, this.present, poweredAt))
        this.#observe(IccStatus.absent);
    }
    this.onPossibleChange();
  }

  onPossibleChange(): void {
    this.needsStatus = true;
    this.#check();
  }

  startPolling(): void {
    if (!this.ended) this.#pollTimer ??= every(POLL_MS, () => this.#check());
  }

  close(): Promise<void> {
    return this.#end(new CcidError('READER_CLOSED', 'The reader was closed.'));
  }

  #exchange(request: Request, call: Call, onReply?: (reply: Reply) => Reply): Promise<Reply> {
    this.#foundNewCard = false;
    const onBrokenOff = this.#isT0(CommandType.XfrBlock, request) ? this.#loseT0 : undefined;
    return this.#claim.pipe
      .exchange(request, this.profile.bSlot, call, onBrokenOff)
      .then(onReply, this.#endIfRemoved);
  }

  readonly #endIfRemoved = (error: unknown): never => {
    if (hasCode(error, 'READER_REMOVED')) this.#end(error).catch(() => undefined);
    throw error;
  };

  #check(): void {
    if (this.#checkQueued) return;
    this.#checkQueued = true;
    const job = async (call: Call): Promise<void> => {
      this.#checkQueued = false;
      if (this.needsStatus || this.#pollTimer) await this.status(call);
    };
    this.queue.run(job, NO_OPTIONS, 'driver').catch((error: unknown) => {
      if (this.ended) return;
      this.logger?.debug({ cause: messageOf(error) }, 'status check failed');
      // No notification will come again for the change that was missed.
      this.#retryTimer ??= after(POLL_MS, () => {
        this.#retryTimer = undefined;
        this.#check();
      });
    });
  }

  #observe(icc: number): SlotStatus {
    const present = icc === IccStatus.active || icc === IccStatus.inactive;
    if (icc !== IccStatus.active && this.session && !this.session.ended) {
      const what = present ? 'swapped, or lost power' : 'removed';
      this.session.end(
        new CcidError('CARD_REMOVED', `The card was ${what}. Connect again for a new Card.`),
      );
      this.#setPresent(false);
      if (present) this.#changes.expect();
    }
    this.#setPresent(present);
    return !present ? 'absent' : icc === IccStatus.active ? 'active' : 'inactive';
  }

  #setPresent(present: boolean): void {
    if (present === this.present || this.ended) return;
    this.present = present;
    if (!present) this.removals++;
    this.#hidesCard &&= present;
    this.#changes.expect(present);
    this.onEvent?.(present ? 'card' : 'cardRemoved');
  }

  #failure(request: Request, reply: Reply, call: Call): CcidError {
    const { bError } = reply;
    // Readers are careless about the card's state in replies that do not concern the card.
    if (request.bMessageType !== CommandType.Escape) {
      const icc = iccStatusOf(reply);
      // Only an ATR overrules a status that says that the slot is empty.
      if (this.present || request.bMessageType === CommandType.GetSlotStatus) this.#observe(icc);
      if (icc >= IccStatus.absent) this.#powered = false;
      if (call.reason) return call.reason;
      if (icc >= IccStatus.absent) return noCard();
    }
    const toCard =
      this.#isT0(CommandType.XfrBlock, request) || this.#isT0(CommandType.Secure, request);
    if (toCard && isLineFault(bError)) this.#loseT0();
    // Every reader has XfrBlock, so there 00h is a register that was left unset.
    const unset =
      bError === SlotError.CMD_NOT_SUPPORTED && request.bMessageType === CommandType.XfrBlock;
    if (request.commits && isRefusal(bError) && !unset) call.commits--;
    const code =
      bError === SlotError.ICC_MUTE
        ? 'CARD_MUTE'
        : bError === SlotError.CMD_NOT_SUPPORTED
          ? 'NOT_SUPPORTED'
          : 'READER_ERROR';
    return new CcidError(
      code,
      `${messageName(request.bMessageType)} failed with ${describeSlotError(bError)}.`,
      { bError },
    );
  }

  #isT0(type: CommandType, { bMessageType }: Request): boolean {
    return bMessageType === type && this.session?.link.protocol === 'T=0' && !this.session.ended;
  }

  /** T=0 has no RESYNCH: the card might answer late, or take the next header for the rest of a PIN. */
  readonly #loseT0 = (): void => {
    this.session?.end(
      new CcidError(
        'CARD_RESET',
        'A T=0 exchange broke off, after which the card needs a reset. Connect again for a new Card.',
      ),
    );
  };

  #end(reason: CcidError): Promise<void> {
    return (this.#closing ??= this.#shutDown(reason));
  }

  async #shutDown(reason: CcidError): Promise<void> {
    this.ended = reason;
    this.present = false;
    this.#pollTimer?.clear();
    this.#retryTimer?.clear();
    const removed = reason.code === 'READER_REMOVED';
    if (removed) this.onEvent?.('removed');
    await this.queue.end(reason);
    this.session?.end(reason);
    if (this.#powered && !removed) {
      const call = new Call(this.logger);
      call.origin = 'driver';
      // Another slot's command is waited out, since it ends by itself; a deaf reader is not.
      const timer = every(CLOSE_TIMEOUT_MS, () => call.awaitsLock || call.stop(reason));
      await this.powerOff(call).catch((error: unknown) =>
        this.logger?.debug({ cause: messageOf(error) }, 'power-off failed'),
      );
      timer.clear();
    }
    try {
      await this.#claim.release();
    } finally {
      this.onEvent?.('close');
    }
  }
}

export function noCard(): CcidError {
  return new CcidError(
    'NO_CARD',
    'There is no card in the reader. Insert one; waitForCard() waits for it.',
  );
}

/** Some readers answer a question about an empty slot with a failure. */
function isEmptySlotReport({ bMessageType }: Request, reply: Reply): boolean {
  if (bMessageType !== CommandType.GetSlotStatus && bMessageType !== CommandType.IccPowerOff)
    return false;
  return reply.bError === SlotError.ICC_MUTE || iccStatusOf(reply) === IccStatus.absent;
}
