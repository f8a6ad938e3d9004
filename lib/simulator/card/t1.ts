/** The card's side of T=1. Rule numbers are those of ISO/IEC 7816-3, section 11.6. */
import { EMPTY } from '../../bytes';
import { MAX_COMMAND_LENGTH } from '../../iso7816/apdu';
import type { Chance } from '../faults';
import {
  type Block,
  Complaint,
  Control,
  decodeBlock,
  type Edc,
  encodeBlock,
  MAX_IFS,
} from './block';

type IBlock = Extract<Block, { kind: 'I' }>;
type SBlock = Extract<Block, { kind: 'S' }>;

/** The card's next move. Undefined is silence. */
type Move = Block | undefined | Promise<Block | undefined>;

const INITIAL_IFSD = 32;

/** Rule 7.4.3: how many invalid blocks in a row the card answers before it only listens. */
const MAX_COMPLAINTS = 2;

/** N(S) of the card's next new I-block, and N(S) that it expects of the host's. */
export type SequenceNumbers = Record<'ns' | 'nr', number>;

export class CardT1 {
  readonly #initialIfsc: number;
  readonly #edc: Edc;
  readonly #run: (apdu: Buffer) => Promise<Buffer>;

  #ifsc: number;
  #ifsd = INITIAL_IFSD;
  #ns: number;
  #nr: number;
  #complaints = 0;
  /** Counts blocks received, so that a slow application's answer goes only to the latest. */
  #turn = 0;

  /** The command's chain so far. */
  #received: Buffer[] = [];
  #receivedLength = 0;
  /** The application, while it works. */
  #working?: Promise<Buffer>;
  /** The part of the response that no I-block has carried yet. */
  #unsent: Buffer = EMPTY;
  /** The last I-block sent, until the host acknowledges it. */
  #unacknowledged?: IBlock;
  /** The card's own S(request), and what it does once that is answered. */
  #request?: { block: SBlock; resume: (chance: Chance) => Move };

  constructor(
    ifsc: number,
    edc: Edc,
    run: (apdu: Buffer) => Promise<Buffer>,
    { ns, nr }: SequenceNumbers = { ns: 0, nr: 0 },
  ) {
    this.#ns = ns;
    this.#nr = nr;
    this.#ifsc = this.#initialIfsc = ifsc;
    this.#edc = edc;
    this.#run = run;
  }

  /** Takes a block from the line; resolves to the card's block, or undefined if it stays silent. */
  async receive(bytes: Buffer, chance: Chance): Promise<Buffer | undefined> {
    this.#turn++;
    const block = decodeBlock(bytes, this.#edc);
    if (typeof block !== 'number') this.#complaints = 0;
    else if (++this.#complaints > MAX_COMPLAINTS) return undefined;
    const answer = await (typeof block === 'number'
      ? this.#complain(block)
      : this.#answer(block, chance));
    return answer && encodeBlock(answer, this.#edc);
  }

  #answer(block: Block, chance: Chance): Move {
    if (block.kind === 'S') return this.#onSupervisory(block, chance);
    if (this.#request) return this.#request.block;
    return block.kind === 'I'
      ? this.#onInformation(block, chance)
      : this.#onReady(block.nr, chance);
  }

  /** Rules 7.1, 7.2 and 7.5: ask for the expected I-block. Rule 7.3: repeat an open request. */
  #complain(complaint: number): Block {
    return this.#request?.block ?? this.#ready(complaint);
  }

  #ready(complaint: number = Complaint.none): Block {
    return { kind: 'R', nr: this.#nr, complaint };
  }

  #onInformation({ ns, more, inf }: IBlock, chance: Chance): Move {
    const tooLong =
      inf.length > this.#ifsc || this.#receivedLength + inf.length > MAX_COMMAND_LENGTH;
    if (ns !== this.#nr || tooLong || this.#unsent.length > 0)
      return this.#complain(Complaint.other);
    this.#nr ^= 1;
    this.#unacknowledged = this.#working = undefined;
    this.#received.push(inf);
    this.#receivedLength += inf.length;
    if (more) return chance('abort-chain') ? this.#abortChain() : this.#acknowledge(chance);

    const apdu = Buffer.concat(this.#received);
    this.#dropChains();
    this.#working = this.#run(apdu);
    return this.#respond(this.#working, chance);
  }

  #onReady(nr: number, chance: Chance): Move {
    if (this.#working) return this.#respond(this.#working, chance);
    if (this.#unacknowledged?.ns === nr) return this.#unacknowledged;
    // Rule 7.6, among others: the host heard nothing, and learns which block the card expects.
    if (this.#unsent.length === 0) return this.#ready();
    return chance('abort-chain') ? this.#abortChain() : this.#sendNext(chance);
  }

  #onSupervisory(block: SBlock, chance: Chance): Move {
    const { control, response, inf } = block;
    const request = this.#request;
    if (response) {
      if (request?.block.control !== control || !request.block.inf.equals(inf)) {
        return this.#complain(Complaint.other);
      }
      this.#request = undefined;
      return request.resume(chance);
    }

    const size = inf[0] ?? 0;
    if (control === Control.RESYNCH) this.#resynchronize();
    else if (control === Control.ABORT) this.#dropChains();
    else if (control === Control.IFS && !request && size >= 1 && size <= MAX_IFS) this.#ifsd = size;
    else return this.#complain(Complaint.other);
    return { ...block, response: true };
  }

  async #respond(working: Promise<Buffer>, chance: Chance): Promise<Block | undefined> {
    const turn = this.#turn;
    const response = await working.catch((error: unknown) => {
      if (this.#working === working) this.#working = undefined;
      throw error;
    });
    if (turn !== this.#turn) return undefined;
    this.#working = undefined;
    this.#unsent = response;
    return this.#sendNext(chance);
  }

  #acknowledge(chance: Chance): Move {
    return this.#offerIfs(chance, (next) => this.#acknowledge(next)) ?? this.#ready();
  }

  #sendNext(chance: Chance): Move {
    const resume = (next: Chance): Move => this.#sendNext(next);
    const request = this.#offerIfs(chance, resume) ?? this.#askForTime(chance, resume);
    if (request) return request;
    const inf = this.#unsent.subarray(0, this.#ifsd);
    this.#unsent = this.#unsent.subarray(inf.length);
    this.#unacknowledged = { kind: 'I', ns: this.#ns, more: this.#unsent.length > 0, inf };
    this.#ns ^= 1;
    return this.#unacknowledged;
  }

  /** Rule 3. */
  #askForTime(chance: Chance, resume: (chance: Chance) => Move): Block | undefined {
    const fault = chance('wtx');
    return fault && this.#ask(Control.WTX, Buffer.of(fault.multiplier), resume);
  }

  /** Rule 4. */
  #offerIfs(chance: Chance, resume: (chance: Chance) => Move): Block | undefined {
    const fault = chance('ifs-request');
    if (!fault) return undefined;
    return this.#ask(Control.IFS, Buffer.of(fault.size), (next) => {
      this.#ifsc = fault.size;
      return resume(next);
    });
  }

  /** Rule 9: once the host agrees, an R-block gives it back the right to send. */
  #abortChain(): Block {
    this.#dropChains();
    return this.#ask(Control.ABORT, EMPTY, () => this.#ready());
  }

  #ask(control: number, inf: Buffer, resume: (chance: Chance) => Move): Block {
    this.#request = { block: { kind: 'S', control, response: false, inf }, resume };
    return this.#request.block;
  }

  #dropChains(): void {
    this.#received = [];
    this.#receivedLength = 0;
    this.#unsent = EMPTY;
    this.#working = this.#unacknowledged = this.#request = undefined;
  }

  /** Rule 6.3: the protocol starts afresh. */
  #resynchronize(): void {
    this.#dropChains();
    this.#ns = this.#nr = 0;
    this.#ifsc = this.#initialIfsc;
    this.#ifsd = INITIAL_IFSD;
  }
}
