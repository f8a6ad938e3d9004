/** Joins the transfers of one bulk endpoint into CCID messages. */
import {
  HEADER_LENGTH,
  isCommandType,
  isReplyType,
  MAX_MESSAGE_LENGTH,
  messageLength,
} from '../../ccid/messages';
import { join, type MaskedBytes, slice } from '../formats/masked-bytes';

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

export class MessageAssembler {
  readonly #direction: Direction;
  #partial?: MaskedBytes;

  constructor(direction: Direction) {
    this.#direction = direction;
  }

  /** The messages that this transfer ends, with any padding; or bytes that cannot become one. */
  push(transfer: MaskedBytes): MaskedBytes[] {
    const frames: MaskedBytes[] = [];
    let rest = this.#partial ? join([this.#partial, transfer]) : transfer;
    this.#partial = undefined;
    while (rest.bytes.length > 0) {
      const length = announcedLength(rest.bytes, this.#direction) ?? rest.bytes.length;
      if (length > rest.bytes.length) {
        this.#partial = rest;
        break;
      }
      const isLast =
        length === rest.bytes.length ||
        announcedLength(rest.bytes.subarray(length), this.#direction) === undefined;
      frames.push(isLast ? rest : slice(rest, 0, length));
      if (isLast) break;
      rest = slice(rest, length);
    }
    return frames;
  }

  /** Gives up on the message in progress, and gives what there is of it. */
  flush(): MaskedBytes[] {
    const partial = this.#partial;
    this.#partial = undefined;
    return partial ? [partial] : [];
  }
}
