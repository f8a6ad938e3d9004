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
  readonly #notes: string[] = [];
  #command = '';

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
    if (direction === 'out') this.#command = message;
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
