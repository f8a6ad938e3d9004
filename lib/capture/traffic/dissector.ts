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
import { type Marked, slice } from '../formats/masked-bytes';
import { Line } from './apdu-assembler';
import type { CommandStep, ReplyStep } from './dissected';
import { mayLag, type ReplyFrame } from './previous-bseq';

export class Conversation {
  readonly #lines: (Line | undefined)[] = [];
  readonly #awaiting: (CommandStep | undefined)[] = [];
  /** The types of the last two commands, whatever their slots. */
  #types: { latest?: number; before?: number } = {};

  /** `frame` is a whole command. */
  command(frame: Marked): CommandStep {
    const message = parseCommand(frame.bytes);
    const step: CommandStep = {
      direction: 'command',
      message,
      frame,
      abData: dataOf(frame, message),
    };
    this.#awaiting[message.bSlot] = step;
    this.#types = { latest: message.bMessageType, before: this.#types.latest };
    if (message.bMessageType === CommandType.XfrBlock) this.#line(message).send(step);
    if (message.bMessageType === CommandType.Secure) this.#line(message).sendFromPad();
    return step;
  }

  /** `frame` is a whole reply. */
  reply(frame: ReplyFrame): ReplyStep {
    const message = parseReply(frame.bytes);
    const step: ReplyStep = { direction: 'reply', message, frame, abData: dataOf(frame, message) };
    const command = this.#awaiting[message.bSlot];
    if (!command) return step;
    const isExact = message.bSeq === command.message.bSeq;
    if (!isExact && !this.#lags(frame, message, command)) return step;
    step.answers = command;
    const status = commandStatusOf(message);
    // While recording, nothing is known of what follows: the exact bSeq may yet come.
    const isFinal = status !== CommandStatus.timeExtension && (isExact || frame.lags);
    if (isFinal) this.#awaiting[message.bSlot] = undefined;
    if (status !== CommandStatus.processed || message.bMessageType !== ReplyType.DataBlock) {
      return step;
    }
    const type = command.message.bMessageType;
    if (type === CommandType.IccPowerOn) {
      step.role = 'atr';
      this.#lines[message.bSlot] = undefined;
    } else if (command.role) step.role = command.role;
    else if (type === CommandType.XfrBlock || type === CommandType.Secure) {
      this.#line(message).receive(step);
    }
    return step;
  }

  /** Our driver sends a probe before a command that may lag, so that the reply's type tells. */
  #lags(frame: ReplyFrame, { bMessageType }: Reply, command: CommandStep): boolean {
    return (
      mayLag(frame, command.frame) &&
      bMessageType === replyTypeOf(command.message.bMessageType) &&
      (frame.lags ?? this.#types.before === CommandType.GetSlotStatus)
    );
  }

  #line({ bSlot }: Command | Reply): Line {
    return (this.#lines[bSlot] ??= new Line());
  }
}

function dataOf(frame: Marked, { dwLength }: Command | Reply): Marked {
  return slice(frame, HEADER_LENGTH, HEADER_LENGTH + dwLength);
}
