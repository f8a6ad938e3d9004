/**
 * Follows the messages of one CCID interface and tells what each means: an ATR, a PPS, a T=1 block,
 * a piece of an APDU. Masking, decoding and replay all read traffic through this.
 *
 * It goes by the traffic alone. A capture may lack the descriptor, and some descriptors, the
 * ACR83's for one, name an exchange level that the reader does not use.
 */
import {
  type Command,
  CommandStatus,
  commandStatusOf,
  CommandType,
  HEADER_LENGTH,
  parseCommand,
  parseReply,
  type Reply,
  ReplyType,
  replyTypeOf,
} from '../../ccid/messages';
import { type MaskedBytes, slice } from '../formats/masked-bytes';
import { ApduAssembler } from './apdu-assembler';
import type { Dissected, DissectedCommand, DissectedReply } from './dissected';
import { type BulkEvent, type CcidEvent, isBulk } from './events';
import { isWhole } from './message-assembler';
import { mayHavePreviousBSeq, type ReplyFrame } from './previous-bseq';

export class Dissector {
  readonly #assemblers: (ApduAssembler | undefined)[] = [];
  readonly #awaiting: (DissectedCommand | undefined)[] = [];
  /** The types of the last two commands, whatever their slots. */
  #types: { latest?: number; before?: number } = {};

  /** `frame` is a whole command. */
  command(frame: MaskedBytes): DissectedCommand {
    const message = parseCommand(frame.bytes);
    const dissected: DissectedCommand = {
      direction: 'command',
      message,
      frame,
      abData: dataOf(frame, message),
    };
    this.#awaiting[message.bSlot] = dissected;
    this.#types = { latest: message.bMessageType, before: this.#types.latest };
    if (message.bMessageType === CommandType.XfrBlock) this.#assembler(message).send(dissected);
    if (message.bMessageType === CommandType.Secure) this.#assembler(message).sendFromPad();
    return dissected;
  }

  /** `frame` is a whole reply. */
  reply(frame: ReplyFrame): DissectedReply {
    const message = parseReply(frame.bytes);
    const dissected: DissectedReply = {
      direction: 'reply',
      message,
      frame,
      abData: dataOf(frame, message),
    };
    const command = this.#awaiting[message.bSlot];
    if (!command) return dissected;
    const isExact = message.bSeq === command.message.bSeq;
    if (!isExact && !this.#answersWithPreviousBSeq(frame, message, command)) return dissected;
    dissected.answers = command;
    const status = commandStatusOf(message);
    // While recording, nothing is known of what follows: the exact bSeq may yet come.
    const isFinal = status !== CommandStatus.timeExtension && (isExact || frame.answersLatest);
    if (isFinal) this.#awaiting[message.bSlot] = undefined;
    if (status !== CommandStatus.processed || message.bMessageType !== ReplyType.DataBlock) {
      return dissected;
    }
    const type = command.message.bMessageType;
    if (type === CommandType.IccPowerOn) {
      dissected.role = 'atr';
      this.#assemblers[message.bSlot] = undefined;
    } else if (command.role) dissected.role = command.role;
    else if (type === CommandType.XfrBlock || type === CommandType.Secure) {
      this.#assembler(message).receive(dissected);
    }
    return dissected;
  }

  /** Our driver sends a probe before such a command, so that the reply's type tells. */
  #answersWithPreviousBSeq(
    frame: ReplyFrame,
    { bMessageType }: Reply,
    command: DissectedCommand,
  ): boolean {
    return (
      mayHavePreviousBSeq(frame, command.frame) &&
      bMessageType === replyTypeOf(command.message.bMessageType) &&
      (frame.answersLatest ?? this.#types.before === CommandType.GetSlotStatus)
    );
  }

  #assembler({ bSlot }: Command | Reply): ApduAssembler {
    return (this.#assemblers[bSlot] ??= new ApduAssembler());
  }
}

function dataOf(frame: MaskedBytes, { dwLength }: Command | Reply): MaskedBytes {
  return slice(frame, HEADER_LENGTH, HEADER_LENGTH + dwLength);
}

/** The whole messages among one interface's events, from `start` on, each with its index. */
export function* dissectAll(
  events: readonly CcidEvent[],
  start = 0,
): Generator<[event: BulkEvent, dissected: Dissected, index: number]> {
  const dissector = new Dissector();
  for (let index = start, event; (event = events[index]); index++) {
    if (isBulk(event) && isWhole(event.frame.bytes, event.kind))
      yield [event, dissector[event.kind](event.frame), index];
  }
}
