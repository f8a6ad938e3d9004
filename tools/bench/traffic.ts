/** What a driver makes the simulated reader do, from its last power-on to its last transfer. */
import { CommandType, parseCommand, parseReply, ReplyType } from '../../lib/ccid/messages';
import { bitRate, DEFAULT_FI_DI } from '../../lib/iso7816/rates';
import type { SimulatedReader } from '../../lib/simulator/index';

export interface Traffic {
  messages: number;
  lineBytes: number;
  bitRate: number;
}

const CLOCK_KHZ = 4000;

export async function observe(
  reader: SimulatedReader,
  work: () => Promise<unknown>,
): Promise<Traffic> {
  const log: Buffer[] = [];
  const note = (message: Buffer): number => log.push(message);
  reader.on('command', note).on('reply', note);
  await work();
  reader.off('command', note).off('reply', note);

  const end = log.findLastIndex((message) => message[0] === CommandType.XfrBlock) + 2;
  const start = log.slice(0, end).findLastIndex((message) => message[0] === CommandType.IccPowerOn);
  if (start < 0) throw new Error('The card was not powered on while it was observed');
  const messages = log
    .slice(start, end)
    .map((bytes) => (bytes.readUInt8(0) & 0x80 ? parseReply(bytes) : parseCommand(bytes)));
  const onLine = messages.filter(
    ({ bMessageType }) =>
      bMessageType === CommandType.XfrBlock || bMessageType === ReplyType.DataBlock,
  );
  const parameters = messages.findLast(({ bMessageType }) => bMessageType === ReplyType.Parameters);
  return {
    messages: messages.length,
    lineBytes: onLine.reduce((sum, { abData }) => sum + abData.length, 0),
    bitRate: bitRate(parameters?.abData[0] ?? DEFAULT_FI_DI, CLOCK_KHZ),
  };
}
