import { checkOneOf, checkOptions } from '../arguments';
import { type Bytes, EMPTY } from '../bytes';
import type { Call } from '../ccid/call';
import { CcidError } from '../errors';
import {
  faultOf,
  HEADER_LENGTH,
  malformedApdu,
  MAX_COMMAND_LENGTH,
  parseApdu,
} from '../iso7816/apdu';
import { type Atr, parseCardAtr, type Protocol, type Voltage } from '../iso7816/atr';
import { isDesfireCode } from '../iso7816/class-byte';
import { type CommandFields, MAX_SHORT_DATA, toChain, toCommandBytes } from '../iso7816/command';
import { presentsPin } from '../iso7816/pin-instructions';
import { FORMAT_NAMES, type PinFormatName } from '../pin/formats';
import {
  type ChangePinRequest,
  type ChangePinOptions,
  toStructure,
  type VerifyPinRequest,
} from '../pin/request';
import { type PinResult, type PinStatus, queryPinStatus, toPinResult } from '../pin/result';
import { checkStructure } from '../pin/rules';
import type { PinOperation } from '../pin/structure';
import { checkHasPad, enterPin } from '../slot/pin-entry';
import { CALL_KEYS, type CallOptions, type Job, NO_OPTIONS, type Transaction } from '../slot/queue';
import { powerOffSession, resetSession, wasReset } from '../slot/sessions';
import type { Slot } from '../slot/slot';
import { type CardResponse, type Session, toResponse } from '../tpdu/session';
import { answerPseudoApdu, controlJob, isPseudoApdu } from './control';

/** How to send a command. */
export interface TransmitOptions extends CallOptions {
  /**
   * Return 61xx and 6Cxx as they come, and send the bytes even if Lc does not match them, PIN commands
   * aside. An answer of one byte, as DESFire gives, comes as `data` with an `sw` of -1.
   */
  raw?: boolean | undefined;
  /**
   * On T=0, when a command with data and Le is answered with a bare warning such as 6310, fetch the
   * data by GET RESPONSE, as SIM and EMV cards expect. The warning stays the status word.
   */
  fetchAfterWarning?: boolean | undefined;
  /**
   * Split data that is too long for a short APDU by command chaining. Nobody else's command comes
   * between the parts, and the first that the card refuses gives the response.
   */
  chain?: boolean | undefined;
}

/** What a Card and its transactions' handles share. */
interface Binding {
  slot: Slot;
  session: Session;
  /** The protocol that the caller insisted on. */
  protocol: Protocol | undefined;
}

const TRANSMIT_KEYS = [...CALL_KEYS, 'raw', 'fetchAfterWarning', 'chain'];

/**
 * A powered card. Once it is removed, or is reset or powered off through another Card, this one
 * fails for good: its commands never reach the next card.
 */
export class Card {
  readonly #binding: Binding;
  readonly #transaction: Transaction | undefined;

  private constructor(binding: Binding, transaction?: Transaction) {
    this.#binding = binding;
    this.#transaction = transaction;
  }

  /** @internal */
  static of(slot: Slot, session: Session, protocol?: Protocol, transaction?: Transaction): Card {
    return new Card({ slot, session, protocol }, transaction);
  }

  /** The Answer-to-Reset. */
  get atr(): Buffer {
    return Buffer.from(this.#binding.session.link.atr.bytes);
  }

  /** The ATR taken apart. Unlike `parseAtr` it allows for a wrong or missing TCK, which `fault` then describes. */
  get parsedAtr(): Atr {
    return parseCardAtr(this.atr);
  }

  /** The protocol in use. */
  get protocol(): Protocol {
    return this.#binding.session.link.protocol;
  }

  /** The supply voltage, unless the reader chose it. */
  get voltage(): Voltage | undefined {
    return this.#binding.session.link.voltage;
  }

  /** Bits per second on the card's line, unless the reader chose the rate and did not tell. */
  get bitRate(): number | undefined {
    return this.#binding.session.link.bitRate;
  }

  /** False once this Card is known to be of no more use. */
  get connected(): boolean {
    return !this.#binding.session.ended && !this.#binding.slot.ended;
  }

  /** Sends a command APDU, at most once, and resolves to the whole response. */
  transmit(
    command: Bytes | readonly number[] | CommandFields,
    options: TransmitOptions = NO_OPTIONS,
  ): Promise<CardResponse> {
    // Not async, which would cost every APDU a promise and three turns of the microtask queue.
    try {
      if (options !== NO_OPTIONS) checkOptions('transmit', options, TRANSMIT_KEYS);
      const bytes = toCommandBytes(command);
      if (isPseudoApdu(this.#binding.slot, bytes)) {
        return this.#whileConnected(
          (call) => answerPseudoApdu(this.#binding, bytes, call),
          options,
        ).then(toResponse);
      }
      const following =
        options.raw === true ? 'none' : options.fetchAfterWarning ? 'warnings' : 'iso';
      const fault = faultOf(bytes);
      if (fault !== undefined && !(following === 'none' && this.#mayGoMalformed(bytes)))
        throw malformedApdu(fault);
      if (options.chain) {
        const chain = toChain(parseApdu(bytes), this.#chainSize());
        return this.#perform(
          (call) => this.#binding.session.transmitChain(chain, following, call),
          options,
        );
      }
      return this.#perform(
        (call) => this.#binding.session.transmit(bytes, following, call),
        options,
      );
    } catch (error) {
      return Promise.reject(error instanceof Error ? error : new Error(String(error)));
    }
  }

  /** Has the user type a PIN on the reader's pad, which sends it to the card. The host never sees it. */
  verifyPin(request: VerifyPinRequest & CallOptions): Promise<PinResult> {
    return this.#enterPin('verify', request);
  }

  /** Has the user change a PIN on the reader's pad, or set a new one for a blocked PIN. */
  changePin(request: ChangePinRequest & CallOptions): Promise<PinResult> {
    return this.#enterPin('modify', request);
  }

  /** Asks for the tries left without spending one. `format` adds that card family's own way to ask. */
  async pinStatus(
    options: { reference: number; format?: PinFormatName | undefined } & CallOptions,
  ): Promise<PinStatus> {
    checkOptions('pinStatus', options, [...CALL_KEYS, 'reference', 'format']);
    const { reference, format } = options;
    if (format !== undefined) checkOneOf('format', format, FORMAT_NAMES, 'INVALID_PIN_FORMAT');
    return this.#perform(
      (call) =>
        queryPinStatus(format, reference, (bytes) =>
          this.#binding.session.transmit(bytes, 'iso', call),
        ),
      options,
    );
  }

  /** `Reader.control`, but only while this card is in, and usable inside a transaction. */
  async control(
    code: number,
    data: Bytes = EMPTY,
    options: CallOptions = NO_OPTIONS,
  ): Promise<Buffer> {
    return this.#whileConnected(controlJob(this.#binding, code, data, options), options);
  }

  /**
   * Runs `body` with the card to itself. Inside, call the handle that it is given: calls on any
   * other wait for the end. The options bound only the wait for the start.
   */
  async transaction<T>(
    body: (tx: Card) => T | Promise<T>,
    options: CallOptions = NO_OPTIONS,
  ): Promise<T> {
    checkOptions('transaction', options, CALL_KEYS);
    if (typeof body !== 'function')
      throw new CcidError('INVALID_ARGUMENT', 'transaction takes a function');
    const confirm = (call: Call): Promise<void> => this.#binding.session.confirm(call);
    return this.#binding.slot.queue.transact(
      confirm,
      (transaction) => body(new Card(this.#binding, transaction)),
      options,
      this.#transaction,
    );
  }

  /** Resets the card: warm, or with `cold` by taking the power away. Only this Card lives on. */
  async reset(options: { cold?: boolean | undefined } & CallOptions = NO_OPTIONS): Promise<void> {
    checkOptions('reset', options, [...CALL_KEYS, 'cold']);
    await this.#run(async (call) => {
      const { slot, session, protocol } = this.#binding;
      const { removals, showsSwaps } = slot;
      const next = await resetSession(slot, session, { cold: options.cold, protocol }, call);
      slot.held = next;
      if (slot.removals !== removals)
        throw new CcidError(
          'CARD_REMOVED',
          'The card was swapped during the reset. Connect again for a new Card.',
        );
      if (!showsSwaps)
        throw wasReset('was reset, but this slot does not tell whether it is still the same one');
      this.#binding.session = next;
    }, options);
  }

  /** Takes the power away, which makes the card forget a verified PIN. Every Card for it ends. */
  async powerOff(options: CallOptions = NO_OPTIONS): Promise<void> {
    checkOptions('powerOff', options, CALL_KEYS);
    await this.#run(
      (call) => powerOffSession(this.#binding.slot, this.#binding.session, call),
      options,
    );
  }

  /** Only T=1 blocks and extended level can spread an APDU over several messages. */
  #chainSize(): number {
    const { level, maxPayload } = this.#binding.slot.profile;
    const isCut = level === 'extended-apdu' || (level === 'tpdu' && this.protocol === 'T=1');
    const lcAndLe = 2;
    return Math.min(MAX_SHORT_DATA, isCut ? Infinity : maxPayload - HEADER_LENGTH - lcAndLe);
  }

  #mayGoMalformed(bytes: Buffer): boolean {
    // A malformed PIN command could spend a try.
    if (presentsPin(bytes) && !isDesfireCode(bytes.readUInt8(0))) return false;
    if (bytes.length > MAX_COMMAND_LENGTH) return false;
    // A T=0 card that got part of a header would take the next command for the rest.
    const isT0Tpdu = this.protocol === 'T=0' && this.#binding.slot.profile.level === 'tpdu';
    return bytes.length >= (isT0Tpdu ? HEADER_LENGTH : 1);
  }

  #whileConnected<T>(job: Job<T>, options: CallOptions): Promise<T> {
    return this.#run((call) => this.#binding.session.confirm(call).then(() => job(call)), options);
  }

  async #enterPin(
    operation: PinOperation,
    request: (VerifyPinRequest | ChangePinRequest) & CallOptions,
  ): Promise<PinResult> {
    const { slot } = this.#binding;
    checkHasPad(slot.profile, operation);
    const structure = toStructure(operation, request, slot.profile.pad);
    checkStructure(structure, slot.profile.pad);
    const { format, current = true } = request as ChangePinOptions;
    const outcome = await this.#run(
      (call) => enterPin(slot, this.#binding.session, structure, call, format === 'openpgp'),
      request,
    );
    if (typeof outcome === 'string') return { status: outcome };
    return toPinResult(
      toResponse(outcome).sw,
      typeof format === 'string' ? format : undefined,
      current,
    );
  }

  #run<T>(job: Job<T>, options: CallOptions): Promise<T> {
    return this.#binding.slot.queue.run(job, options, this.#transaction);
  }

  #perform<T>(work: Job<T>, options: CallOptions): Promise<T> {
    return this.#run((call) => this.#binding.session.perform(work, call), options);
  }
}
