/**
 * The interface device's side of T=1: ISO/IEC 7816-3, section 11.6. Rule numbers are the standard's.
 *
 * Each operation is a generator. It yields a block to send and is resumed with the card's answer,
 * or with nothing if the card stayed mute. A driver that loses track drops the generator.
 *
 *   in step ──command──▶ out of step ──whole answer──▶ in step
 *                            │ three failures in a row, or a dropped generator
 *                            ▼
 *                         RESYNCH ──answered──▶ in step, and the command has failed
 *                            │ three failures
 *                            ▼
 *                          still out of step: the card needs a reset
 *
 * Two things hold throughout. An I-block is sent again only unchanged and only when the card asks
 * for it by number. After RESYNCH the card cannot recognise a repeat, so the command never is.
 */
import { EMPTY } from '../bytes';
import { CcidError } from '../errors';
import { MAX_RESPONSE_LENGTH } from './apdu';
import {
  type Block,
  BlockError,
  type Control,
  decodeBlock,
  type Edc,
  encodeBlock,
  type IBlock,
  PROLOGUE_LENGTH,
  type RBlock,
  type SBlock,
  type Sequence,
} from './t1-block';

export interface Transmission {
  /** The block; or only its prologue, if `byPinPad`. */
  bytes: Buffer;
  /** The multiple of the block waiting time that the card was granted; 0 for none. */
  wtx: number;
  /** This block completes the command: the card may run it from here on. */
  commits: boolean;
  /** It is a request that keeps the link up, and no part of any command. */
  isRequest: boolean;
  /** The reader makes up the block, since only it knows the PIN. */
  byPinPad: boolean;
}

export type T1Operation<T> = Generator<Transmission, T, Buffer | undefined>;

export interface T1Settings {
  edc: Edc;
  /** From the ATR. */
  ifsc: number;
  /** The size to announce; the default size needs no announcement. */
  ifsd: number;
  /** The longest information field that the reader can pass to the card. */
  maxInf: number;
}

export const DEFAULT_IFS = 32;

/** Rules 6.4 and 7.4: one attempt and two more. */
const MAX_ATTEMPTS = 3;

/** S-block requests from the card while one block awaits its answer. Key generation takes hundreds. */
export const MAX_CARD_REQUESTS = 10_000;

const next = (sequence: Sequence): Sequence => (sequence ? 0 : 1);

export class T1 {
  readonly #settings: T1Settings;
  #inStep = true;
  /** N(S) of our next I-block, and of the card's. */
  #ns: Sequence = 0;
  #nr: Sequence = 0;
  #ifsc: number;
  #ifsdAnnounced = false;

  constructor(settings: T1Settings) {
    this.#settings = settings;
    this.#ifsc = settings.ifsc;
  }

  /** Makes the link ready for a command: in step, and with IFSD announced (rule 4). */
  *prepare(): T1Operation<void> {
    if (!this.#inStep) yield* this.#resynchronise();
    const { ifsd } = this.#settings;
    if (this.#ifsdAnnounced || ifsd === DEFAULT_IFS) return;
    // A card that will not hear of it still works at the default size.
    if (!(yield* this.#request('IFS', Buffer.of(ifsd)))) yield* this.#resynchronise();
    this.#ifsdAnnounced = true;
  }

  /** Sends a command, chained as IFSC demands (rule 5), and collects the answer. */
  *transceive(command: Buffer): T1Operation<Buffer> {
    yield* this.prepare();
    this.#inStep = false;
    for (let rest = command; ;) {
      const inf = rest.subarray(0, Math.min(this.#ifsc, this.#settings.maxInf));
      rest = rest.subarray(inf.length);
      const answer = yield* this.#deliver({ kind: 'I', ns: this.#ns, more: rest.length > 0, inf });
      this.#ns = next(this.#ns);
      if (answer.kind === 'I') return yield* this.#collect(answer);
    }
  }

  /** The same for a command of about `length` bytes that the PIN pad sends as a single I-block. */
  *transceiveByPinPad(length: number, maxLength: number): T1Operation<Buffer> {
    yield* this.prepare();
    if (maxLength > this.#ifsc) {
      throw new CcidError(
        'INVALID_PIN_FORMAT',
        `The PIN command can take ${maxLength} bytes, but the card's IFSC is ${this.#ifsc} and a PIN pad cannot chain. Allow fewer digits.`,
      );
    }
    this.#inStep = false;
    const block: IBlock = { kind: 'I', ns: this.#ns, more: false, inf: Buffer.alloc(length) };
    const answer = yield* this.#deliver(block, true);
    this.#ns = next(this.#ns);
    return yield* this.#collect(answer as IBlock);
  }

  /** The PIN pad sent nothing after all, so the sequence numbers stand where they stood. */
  withdraw(): void {
    this.#inStep = true;
  }

  *#collect(first: IBlock): T1Operation<Buffer> {
    const parts: Buffer[] = [];
    let length = 0;
    for (let block = first; ;) {
      this.#nr = next(this.#nr);
      parts.push(block.inf);
      length += block.inf.length;
      if (length > MAX_RESPONSE_LENGTH || parts.length > MAX_RESPONSE_LENGTH) {
        if (block.more) yield* this.#request('ABORT', EMPTY);
        return yield* this.#fail('the answer is longer than any response APDU');
      }
      if (!block.more) break;
      block = (yield* this.#deliver({ kind: 'R', nr: this.#nr, error: BlockError.none })) as IBlock;
    }
    this.#inStep = true;
    return parts.length === 1 ? first.inf : Buffer.concat(parts, length);
  }

  /**
   * Sends a block and sees it through to the answer that moves the exchange on: an R-block for a
   * link of our chain, and the card's next I-block for anything else.
   */
  *#deliver(block: IBlock | RBlock, byPinPad = false): T1Operation<IBlock | RBlock> {
    const chaining = block.kind === 'I' && block.more;
    let outgoing: Block = block;
    let failures = 0;
    let requests = 0;
    for (;;) {
      const answer = this.#decode(
        yield this.#transmission(outgoing, byPinPad && outgoing === block),
      );
      if (answer.kind === 'I' && !chaining && answer.ns === this.#nr) return answer;
      if (answer.kind === 'R' && chaining && answer.nr !== block.ns) return answer;

      if (answer.kind === 'S' && !answer.response && answer.control !== 'RESYNCH') {
        if (++requests > MAX_CARD_REQUESTS)
          return yield* this.#fail('the card makes requests without end');
        outgoing = yield* this.#grant(answer);
        failures = 0;
      } else if (++failures >= MAX_ATTEMPTS) {
        return yield* this.#fail(`no valid block came in ${MAX_ATTEMPTS} attempts`); // Rule 7.4.2
      } else if (answer.kind === 'R' && (block.kind === 'R' || answer.nr === block.ns)) {
        if (byPinPad)
          return yield* this.#fail('the card asks for the PIN block again, which only the pad had');
        outgoing = block;
      } else if (outgoing.kind !== 'R') {
        // Rules 7.1 and 7.3; by rule 7.2 an R-block is repeated as it is.
        outgoing = {
          kind: 'R',
          nr: this.#nr,
          error: answer.kind === 'invalid' ? answer.error : BlockError.other,
        };
      }
    }
  }

  /** Rules 3, 4 and 9: the response to the card's request echoes it. */
  *#grant(request: SBlock): T1Operation<SBlock> {
    const response = { ...request, response: true };
    if (request.control === 'IFS') this.#ifsc = request.inf.readUInt8(0);
    if (request.control !== 'ABORT') return response;
    // Whether the aborted link counts is open to doubt, so RESYNCH settles the numbers.
    yield this.#transmission(response);
    return yield* this.#fail('the card aborted the chain');
  }

  /** Sends a request of ours until the card echoes it (rule 7.3); false if it never does. */
  *#request(control: Control, inf: Buffer): T1Operation<boolean> {
    const before = this.#inStep;
    this.#inStep = false;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const answer = this.#decode(
        yield this.#transmission({ kind: 'S', control, response: false, inf }),
      );
      if (
        answer.kind === 'S' &&
        answer.response &&
        answer.control === control &&
        answer.inf.equals(inf)
      ) {
        this.#inStep = before;
        return true;
      }
    }
    return false;
  }

  /** Rule 6.3: the protocol starts afresh, block sizes included. */
  *#resynchronise(why = 'the link was out of step'): T1Operation<void> {
    if (!(yield* this.#request('RESYNCH', EMPTY))) {
      throw new CcidError(
        'CARD_MUTE',
        `T=1 failed: ${why}, and the card does not answer RESYNCH. Connect again to reset it.`,
      );
    }
    this.#inStep = true;
    this.#ns = this.#nr = 0;
    this.#ifsc = this.#settings.ifsc;
    this.#ifsdAnnounced = false;
  }

  *#fail(why: string): T1Operation<never> {
    yield* this.#resynchronise(why);
    throw new CcidError(
      'PROTOCOL_ERROR',
      `T=1 failed: ${why}. The link is ready for the next command.`,
    );
  }

  #transmission(block: Block, byPinPad = false): Transmission {
    const bytes = encodeBlock(block, this.#settings.edc);
    return {
      bytes: byPinPad ? bytes.subarray(0, PROLOGUE_LENGTH) : bytes,
      wtx: block.kind === 'S' && block.control === 'WTX' ? block.inf.readUInt8(0) : 0,
      commits: block.kind === 'I' && !block.more,
      isRequest: block.kind === 'S' && !block.response,
      byPinPad,
    };
  }

  #decode(received: Buffer | undefined): ReturnType<typeof decodeBlock> {
    return decodeBlock(received ?? EMPTY, this.#settings.edc);
  }
}
