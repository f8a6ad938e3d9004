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
} from '../ccid/messages';
import { Line } from './line';
import { type Marked, slice } from './marked';
import type { CommandStep, ReplyStep } from './step';

/** The ACR122U answers a longer command with the bSeq of the one before. */
const FULL_SPEED_PACKET = 64;

export class Conversation {
  readonly #lines: (Line | undefined)[] = [];
  readonly #awaiting: (CommandStep | undefined)[] = [];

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
    if (message.bMessageType === CommandType.XfrBlock) this.#line(message).send(step);
    if (message.bMessageType === CommandType.Secure) this.#line(message).sendFromPad();
    return step;
  }

  /** `frame` is a whole reply. */
  reply(frame: Marked): ReplyStep {
    const message = parseReply(frame.bytes);
    const step: ReplyStep = { direction: 'reply', message, frame, abData: dataOf(frame, message) };
    const command = this.#awaiting[message.bSlot];
    if (!command || !isAnswer(message, command)) return step;
    step.answers = command;
    const status = commandStatusOf(message);
    if (status !== CommandStatus.timeExtension) this.#awaiting[message.bSlot] = undefined;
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

  #line({ bSlot }: Command | Reply): Line {
    return (this.#lines[bSlot] ??= new Line());
  }
}

function dataOf(frame: Marked, { dwLength }: Command | Reply): Marked {
  return slice(frame, HEADER_LENGTH, HEADER_LENGTH + dwLength);
}

function isAnswer(reply: Reply, { message, frame }: CommandStep): boolean {
  const behind = (message.bSeq - reply.bSeq) & 0xff;
  return behind === 0 || (behind === 1 && frame.bytes.length > FULL_SPEED_PACKET);
}
