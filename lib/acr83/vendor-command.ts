/** The vendor commands of the ACR83 and its family, which travel in PC_to_RDR_Escape. */
import { Parser } from 'binary-parser';
import { hex } from '../bytes';
import type { Call } from '../ccid/call';
import { CcidError } from '../errors';
import { keypadTimeoutMs } from '../slot/pin-entry';
import type { Slot } from '../slot/slot';

export const VendorCommand = { firmware: 0x04, display: 0x05, readKey: 0x06 } as const;

/** Where a reply has its status, which is 0 unless the reader refused the command. */
export const STATUS_OFFSET = 3;

const REPLY_FLAG = 0x80;
const REPLY_HEADER_LENGTH = 5;
const QUICK_TIMEOUT_MS = 3000;

/** The length field is not dependable, so the data runs to the end. */
const replyLayout = new Parser()
  .uint8('code')
  .uint16be('length')
  .uint16be('status')
  .buffer('data', { readUntil: 'eof' });

/** An escape for this family. Any that is not known to be quick may wait for the keypad. */
export function vendorEscape(slot: Slot, request: Buffer, call: Call): Promise<Buffer> {
  const [code, , , , , bTimeOut = 0, maxLength = 0] = request;
  const isQuery = code === VendorCommand.firmware;
  const isQuick = isQuery || code === VendorCommand.display;
  const timeoutMs = isQuick ? QUICK_TIMEOUT_MS : keypadTimeoutMs(bTimeOut, maxLength + 1);
  return slot.escape(request, call, { timeoutMs, isQuery });
}

/** Sends a vendor command, and resolves to the whole reply whatever its status. */
export async function vendorExchange(
  slot: Slot,
  code: number,
  data: Buffer,
  call: Call,
): Promise<Buffer> {
  if (!slot.profile.quirk.acsCommands) {
    throw new CcidError(
      'NOT_SUPPORTED',
      "Only the ACR83 and its family have the firmware, display and read key commands. Send another reader's with escape().",
    );
  }
  const request = Buffer.concat([Buffer.of(code, 0, data.length, 0, 0), data]);
  const reply = await vendorEscape(slot, request, call);
  if (reply.length >= REPLY_HEADER_LENGTH && reply[0] === (code | REPLY_FLAG)) {
    if (reply.readUInt16BE(STATUS_OFFSET) !== 0) call.commits = 0;
    return reply;
  }
  throw new CcidError(
    'PROTOCOL_ERROR',
    `The reader's reply to vendor command ${hex(code)}h is cut short or of another kind.`,
  );
}

export function dataOf(reply: Buffer): Buffer {
  const { code, status, data } = replyLayout.parse(reply) as {
    code: number;
    status: number;
    data: Buffer;
  };
  if (status === 0) return data;
  throw new CcidError(
    'READER_ERROR',
    `The reader refused vendor command ${hex(code & ~REPLY_FLAG)}h with status ${hex(status, 4)}h.`,
  );
}
