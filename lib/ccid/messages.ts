/** The bulk messages: CCID 1.1, sections 6.1 and 6.2. */
import { Parser } from 'binary-parser';
import { hex } from '../bytes';
import { CcidError } from '../errors';
import { frequentLayout } from '../layout';

/** The PC_to_RDR messages. */
export const CommandType = {
  SetParameters: 0x61,
  IccPowerOn: 0x62,
  IccPowerOff: 0x63,
  GetSlotStatus: 0x65,
  Secure: 0x69,
  T0APDU: 0x6a,
  Escape: 0x6b,
  GetParameters: 0x6c,
  ResetParameters: 0x6d,
  IccClock: 0x6e,
  XfrBlock: 0x6f,
  Mechanical: 0x71,
  Abort: 0x72,
  SetDataRateAndClockFrequency: 0x73,
} as const;
export type CommandType = (typeof CommandType)[keyof typeof CommandType];

/** The RDR_to_PC messages of the bulk pipe. */
export const ReplyType = {
  DataBlock: 0x80,
  SlotStatus: 0x81,
  Parameters: 0x82,
  Escape: 0x83,
  DataRateAndClockFrequency: 0x84,
} as const;
export type ReplyType = (typeof ReplyType)[keyof typeof ReplyType];

/** The class-specific control requests (section 5.3). */
export const ClassRequest = { ABORT: 1, GET_CLOCK_FREQUENCIES: 2, GET_DATA_RATES: 3 } as const;

/** wLevelParameter and bChainParameter at extended APDU level. */
export const Chain = { whole: 0, first: 1, last: 2, middle: 3, next: 0x10 } as const;

/** bmICCStatus: the low two bits of bStatus. */
export const IccStatus = { active: 0, inactive: 1, absent: 2 } as const;

/** bmCommandStatus: the high two bits of bStatus. */
export const CommandStatus = { processed: 0, failed: 1, timeExtension: 2 } as const;

export const HEADER_LENGTH = 10;

/** The header and the longest extended APDU. */
export const MAX_MESSAGE_LENGTH = 65_554;

/** What every bulk message starts with. */
export interface Header {
  bMessageType: number;
  dwLength: number;
  bSlot: number;
  bSeq: number;
}

/** A command, less what the pipe fills in. Each type uses only its own fields; absent means 0. */
export interface CommandBody {
  bMessageType: CommandType;
  /** IccPowerOn. */
  bPowerSelect?: number;
  /** XfrBlock and Secure. */
  bBWI?: number;
  /** XfrBlock and Secure. */
  wLevelParameter?: number;
  /** SetParameters. */
  bProtocolNum?: number;
  /** IccClock. */
  bClockCommand?: number;
  /** T0APDU. */
  bmChanges?: number;
  /** T0APDU. */
  bClassGetResponse?: number;
  /** T0APDU. */
  bClassEnvelope?: number;
  /** Mechanical. */
  bFunction?: number;
  abData: Buffer;
}
export type Command = Header & CommandBody;

/** A reply, less what it repeats of the command. */
export interface ReplyBody {
  bMessageType: ReplyType;
  bStatus: number;
  bError: number;
  /** DataBlock. */
  bChainParameter?: number;
  /** SlotStatus. */
  bClockStatus?: number;
  /** Parameters. */
  bProtocolNum?: number;
  abData: Buffer;
}
export type Reply = Header & ReplyBody;

const header = (): Parser =>
  frequentLayout().uint8('bMessageType').uint32le('dwLength').uint8('bSlot').uint8('bSeq');
const transfer = (): Parser => new Parser().uint8('bBWI').uint16le('wLevelParameter');

const commandLayout = header()
  .choice({
    tag: 'bMessageType',
    choices: {
      [CommandType.IccPowerOn]: new Parser().uint8('bPowerSelect').seek(2),
      [CommandType.XfrBlock]: transfer(),
      [CommandType.Secure]: transfer(),
      [CommandType.SetParameters]: new Parser().uint8('bProtocolNum').seek(2),
      [CommandType.IccClock]: new Parser().uint8('bClockCommand').seek(2),
      [CommandType.T0APDU]: new Parser()
        .uint8('bmChanges')
        .uint8('bClassGetResponse')
        .uint8('bClassEnvelope'),
      [CommandType.Mechanical]: new Parser().uint8('bFunction').seek(2),
    },
    defaultChoice: new Parser().seek(3),
  })
  .buffer('abData', { length: 'dwLength' });

const replyLayout = header()
  .uint8('bStatus')
  .uint8('bError')
  .choice({
    tag: 'bMessageType',
    choices: {
      [ReplyType.DataBlock]: new Parser().uint8('bChainParameter'),
      [ReplyType.SlotStatus]: new Parser().uint8('bClockStatus'),
      [ReplyType.Parameters]: new Parser().uint8('bProtocolNum'),
    },
    defaultChoice: new Parser().seek(1),
  })
  .buffer('abData', { length: 'dwLength' });

const NAMES = new Map<number, string>([
  ...Object.entries(CommandType).map(([name, type]) => [type, `PC_to_RDR_${name}`] as const),
  ...Object.entries(ReplyType).map(([name, type]) => [type, `RDR_to_PC_${name}`] as const),
]);

/** The specification's name for a bMessageType. */
export function messageName(bMessageType: number): string {
  return NAMES.get(bMessageType) ?? `message type ${hex(bMessageType)}h`;
}

export function isCommandType(bMessageType: number): bMessageType is CommandType {
  return bMessageType < ReplyType.DataBlock && NAMES.has(bMessageType);
}

export function isReplyType(bMessageType: number): bMessageType is ReplyType {
  return bMessageType >= ReplyType.DataBlock && bMessageType <= ReplyType.DataRateAndClockFrequency;
}

/** The type of message that answers a command (table 6.1-1). */
export function replyTypeOf(command: CommandType): ReplyType {
  switch (command) {
    case CommandType.XfrBlock:
    case CommandType.IccPowerOn:
    case CommandType.Secure:
      return ReplyType.DataBlock;
    case CommandType.GetParameters:
    case CommandType.ResetParameters:
    case CommandType.SetParameters:
      return ReplyType.Parameters;
    case CommandType.Escape:
      return ReplyType.Escape;
    case CommandType.SetDataRateAndClockFrequency:
      return ReplyType.DataRateAndClockFrequency;
    default:
      return ReplyType.SlotStatus;
  }
}

export function iccStatusOf(reply: ReplyBody): number {
  return reply.bStatus & 3;
}

export function commandStatusOf(reply: ReplyBody): number {
  return reply.bStatus >> 6;
}

/** The length of the message that starts `bytes`, header included, once its header is all there. */
export function messageLength(bytes: Buffer): number | undefined {
  return bytes.length < HEADER_LENGTH ? undefined : HEADER_LENGTH + bytes.readUInt32LE(1);
}

function checkFrame(bytes: Buffer, isKnown: (type: number) => boolean, kind: string): Buffer {
  const length = messageLength(bytes) ?? HEADER_LENGTH;
  if (bytes.length < length) {
    throw new CcidError(
      'PROTOCOL_ERROR',
      `A CCID ${kind} is cut short: it has ${bytes.length} of ${length} bytes`,
    );
  }
  const type = bytes[0] ?? 0;
  if (!isKnown(type))
    throw new CcidError('PROTOCOL_ERROR', `${messageName(type)} is not a CCID ${kind}`);
  return bytes;
}

/** Parses a whole command. Bytes beyond dwLength are ignored. */
export function parseCommand(bytes: Buffer): Command {
  return commandLayout.parse(checkFrame(bytes, isCommandType, 'command')) as Command;
}

/** Parses a whole reply. Bytes beyond dwLength are ignored: some readers pad. */
export function parseReply(bytes: Buffer): Reply {
  return replyLayout.parse(checkFrame(bytes, isReplyType, 'reply')) as Reply;
}

function frame(body: CommandBody | ReplyBody, bSlot: number, bSeq: number): Buffer {
  const bytes = Buffer.allocUnsafe(HEADER_LENGTH + body.abData.length);
  bytes[0] = body.bMessageType;
  bytes.writeUInt32LE(body.abData.length, 1);
  bytes[5] = bSlot;
  bytes[6] = bSeq;
  bytes.set(body.abData, HEADER_LENGTH);
  return bytes;
}

export function encodeCommand(body: CommandBody, bSlot: number, bSeq: number): Buffer {
  const bytes = frame(body, bSlot, bSeq);
  const level = body.wLevelParameter ?? 0;
  bytes[7] =
    body.bBWI ??
    body.bPowerSelect ??
    body.bProtocolNum ??
    body.bClockCommand ??
    body.bmChanges ??
    body.bFunction ??
    0;
  bytes[8] = body.bClassGetResponse ?? level & 0xff;
  bytes[9] = body.bClassEnvelope ?? level >> 8;
  return bytes;
}

export function encodeReply(body: ReplyBody, bSlot: number, bSeq: number): Buffer {
  const bytes = frame(body, bSlot, bSeq);
  bytes[7] = body.bStatus;
  bytes[8] = body.bError;
  bytes[9] = body.bChainParameter ?? body.bClockStatus ?? body.bProtocolNum ?? 0;
  return bytes;
}
