/** What the driver's log tells of the messages and of its own recoveries, which no call's result does. */
import type { Logger } from '../../../lib/index';

export interface Message {
  /** The command's name, also for its reply. */
  command: string;
  direction: 'out' | 'in';
  /** With the header. */
  length: number;
  /** Of a reply that reports a failure. */
  bError?: number;
}

export const HEADER_LENGTH = 10;

const FAILED = 1;

export class Traffic implements Logger {
  readonly messages: Message[] = [];
  /** A card has agreed to T=1's S(IFS request), so the reader does carry blocks. */
  carriesBlocks = false;
  /** A card has taken an S-block for a command and has answered with data, which no mask covers. */
  hasStrayData = false;
  readonly #notes: string[] = [];
  #command = '';
  #sent = '';

  constructor(private readonly verbose: Logger | undefined) {}

  /** The driver reset the card to try a slower rate. */
  get fellBack(): boolean {
    return this.#notes.includes('negotiation failed');
  }

  /** The reader answered only once the driver no longer read before its write was done. */
  get neededLateRead(): boolean {
    return this.#notes.some((note) => note.startsWith('no answer at open'));
  }

  /** The replies to one kind of command, such as `XfrBlock`. */
  repliesTo(command: string): Message[] {
    return this.messages.filter((it) => it.direction === 'in' && it.command.endsWith(command));
  }

  trace(fields: object, message: string): void {
    this.verbose?.trace(fields, message);
    const { direction, bytes = '' } = fields as { direction?: 'out' | 'in'; bytes?: string };
    if (!direction || !/^(PC_to_RDR|RDR_to_PC)_/.test(message)) return;
    const payload = bytes.slice(2 * HEADER_LENGTH);
    if (direction === 'out') [this.#command, this.#sent] = [message, payload];
    else if (this.#command.endsWith('XfrBlock') && /^00c[01]/.test(this.#sent)) {
      this.carriesBlocks ||= payload.startsWith(`00e1${this.#sent.slice(4, 8)}`);
      this.hasStrayData ||= !/^(.{0,4}|00[89e].{5,9})$/.test(payload);
    }
    const [bStatus = 0, bError] = Buffer.from(bytes.slice(14, 18), 'hex');
    this.messages.push({
      command: this.#command,
      direction,
      length: bytes.length / 2,
      bError: direction === 'in' && bStatus >> 6 === FAILED ? bError : undefined,
    });
  }

  debug(fields: object, message: string): void {
    this.verbose?.debug(fields, message);
    this.#notes.push(message);
  }
}
