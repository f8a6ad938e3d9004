/** Picks one command's reply out of whatever the bulk IN pipe delivers. */
import { EMPTY, hex } from '../bytes';
import { CcidError } from '../errors';
import {
  CommandStatus,
  commandStatusOf,
  HEADER_LENGTH,
  isReplyType,
  MAX_MESSAGE_LENGTH,
  messageLength,
  messageName,
  parseReply,
  type Reply,
  ReplyType,
} from './messages';

/** Empty reads, stale replies and junk tolerated in a row. */
export const MAX_STRAYS = 64;

/** Time extensions granted to one command: hours, at the pace that readers ask for them. */
export const MAX_TIME_EXTENSIONS = 10_000;

export interface Expectation {
  bMessageType: ReplyType;
  bSlot: number;
  bSeq: number;
  /** A second bSeq to accept, from a reader known to count wrongly. */
  alternativeSeq: number;
  slotCount: number;
  /** Given when the pipe is out of step: anything may come first, even the torn half of a message. */
  onLeftover: ((reply: Reply) => void) | undefined;
}

export class ReplyMatcher {
  readonly #expected: Expectation;
  #buffered = EMPTY;
  #strays = 0;
  #junkLength = 0;
  #extensions = 0;

  constructor(expected: Expectation) {
    this.#expected = expected;
  }

  /** What has come so far, for the message of a timeout. */
  get progress(): string {
    const length = messageLength(this.#buffered);
    if (length !== undefined)
      return `its reply broke off after ${this.#buffered.length} of ${length} bytes`;
    return this.#strays > 0 ? 'it sent only stale or empty replies' : 'it sent nothing';
  }

  /** The fewest bytes that are yet to come of the message under way, or of the next. */
  get missing(): number {
    return (messageLength(this.#buffered) ?? HEADER_LENGTH) - this.#buffered.length;
  }

  /**
   * Takes one read, which `isFull` if no short packet ended it. Gives the final reply, or else the
   * last time extension, if the read ended one.
   */
  push(read: Buffer, isFull: boolean): Reply | undefined {
    if (read.length === 0) this.#stray();
    let rest = this.#buffered.length === 0 ? read : Buffer.concat([this.#buffered, read]);
    let extension: Reply | undefined;
    while (rest.length > 0) {
      const length = messageLength(rest);
      if (this.#isJunk(rest, length, isFull)) {
        // The rest of a long message comes a packet at a time, and counts once.
        if (!isFull || (this.#junkLength += rest.length) > MAX_MESSAGE_LENGTH) this.#stray();
        rest = EMPTY;
      }
      if (length === undefined || rest.length < length) break;
      const reply = parseReply(rest);
      if (!this.#isAddressedToUs(rest)) this.#stale(reply);
      else if (commandStatusOf(reply) === CommandStatus.timeExtension)
        extension = this.#extend(reply);
      else if (this.#hasRightType(reply)) return reply;
      rest = rest.subarray(length);
    }
    this.#buffered = rest;
    return extension;
  }

  #isJunk(bytes: Buffer, length: number | undefined, isFull: boolean): boolean {
    if (!isReplyType(bytes[0] ?? 0)) return true;
    if (length === undefined) return false;
    if (length > MAX_MESSAGE_LENGTH) return true;
    // The rest of a torn leftover may never come, and waiting for it would swallow our reply.
    return (
      this.#expected.onLeftover !== undefined &&
      bytes.length < length &&
      !isFull &&
      !this.#isAddressedToUs(bytes)
    );
  }

  #isAddressedToUs(header: Buffer): boolean {
    const { bMessageType, bSlot, bSeq, alternativeSeq } = this.#expected;
    return (
      header[5] === bSlot &&
      (header[6] === bSeq || (header[6] === alternativeSeq && header[0] === bMessageType))
    );
  }

  /** Readers use SlotStatus to turn down any command. */
  #hasRightType(reply: Reply): boolean {
    const { bMessageType, onLeftover } = this.#expected;
    if (reply.bMessageType === bMessageType || reply.bMessageType === ReplyType.SlotStatus)
      return true;
    if (!onLeftover) {
      throw new CcidError(
        'PROTOCOL_ERROR',
        `The reader sent ${messageName(reply.bMessageType)} in place of ${messageName(bMessageType)}.`,
      );
    }
    this.#stray();
    return false;
  }

  #stale(reply: Reply): void {
    const { slotCount, onLeftover } = this.#expected;
    onLeftover?.(reply);
    if (reply.bSlot >= slotCount && !onLeftover) {
      throw new CcidError(
        'PROTOCOL_ERROR',
        `The reader's reply is garbled: it names slot ${hex(reply.bSlot)}h, which does not exist.`,
      );
    }
    this.#stray();
  }

  #extend(reply: Reply): Reply {
    if (++this.#extensions > MAX_TIME_EXTENSIONS) {
      throw new CcidError(
        'TIMEOUT',
        `The reader asked for more time over ${MAX_TIME_EXTENSIONS} times.`,
      );
    }
    this.#strays = 0;
    return reply;
  }

  #stray(): void {
    if (++this.#strays > MAX_STRAYS) {
      throw new CcidError(
        'PROTOCOL_ERROR',
        `The reader sent over ${MAX_STRAYS} stale or empty replies in a row.`,
      );
    }
  }
}
