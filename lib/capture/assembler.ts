/** Joins the transfers of one bulk endpoint into CCID messages. */
import {
  HEADER_LENGTH,
  isCommandType,
  isReplyType,
  MAX_MESSAGE_LENGTH,
  messageLength,
} from '../ccid/messages';
import { join, type Marked } from './marked';

export type Direction = 'command' | 'reply';

/** The length that `bytes` announce, if they start as a message in this direction does. */
export function announcedLength(bytes: Buffer, direction: Direction): number | undefined {
  const length = messageLength(bytes) ?? HEADER_LENGTH;
  const isKnown = direction === 'command' ? isCommandType : isReplyType;
  return isKnown(bytes[0] ?? 0) && length <= MAX_MESSAGE_LENGTH ? length : undefined;
}

export function isWhole(bytes: Buffer, direction: Direction): boolean {
  return (announcedLength(bytes, direction) ?? Infinity) <= bytes.length;
}

export class Assembler {
  readonly #direction: Direction;
  #partial?: Marked;

  constructor(direction: Direction) {
    this.#direction = direction;
  }

  /** Gives a whole message, or bytes that cannot become one; nothing while more is to come. */
  push(transfer: Marked): Marked | undefined {
    if (transfer.bytes.length === 0) return undefined;
    const joined = this.#partial ? join([this.#partial, transfer]) : transfer;
    this.#partial = joined;
    const length = announcedLength(joined.bytes, this.#direction) ?? 0;
    return joined.bytes.length < length ? undefined : this.flush();
  }

  /** Gives up on the message in progress, and gives what there is of it. */
  flush(): Marked | undefined {
    const partial = this.#partial;
    this.#partial = undefined;
    return partial;
  }
}
