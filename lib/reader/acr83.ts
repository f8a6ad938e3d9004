/** The vendor commands of the ACR83 and its family, which travel in PC_to_RDR_Escape. */
import { Parser } from 'binary-parser';
import { checkInteger, checkOneOf } from '../arguments';
import { EMPTY, hex } from '../bytes';
import type { Call } from '../ccid/call';
import { CcidError, hasCode } from '../errors';
import { conditionBits } from '../pin/request';
import { keypadTimeoutMs } from './pin-entry';
import { UNREADABLE } from './profile';
import type { Slot } from './slot';

/** In the order of their bits in bKeyReturnCondition, and of their reason codes from 31h. */
const END_REASONS = ['max-length', 'enter', 'timeout', 'cancel'] as const;

/** Why reading keys ended. */
export type KeysEndReason = (typeof END_REASONS)[number];

/** How to read keys. */
export interface KeysOptions {
  /** How long the pad waits for the user, 1 to 255. Default: the pad's. */
  entrySeconds?: number;
  /** The fewest digits, 0 to 32. Default: 0. */
  minLength?: number;
  /** The most digits, 1 to 32. Default: 16. */
  maxLength?: number;
  /** What ends the entry. Default: enter, timeout and cancel. */
  endOn?: readonly KeysEndReason[];
  /** What the display shows for each key. The host gets the digits either way. Default: digits. */
  echo?: 'digits' | 'asterisks';
  /** Where the echo starts: 0 to 15 on the top line, 16 to 31 on the bottom one. Default: 16. */
  echoPosition?: number;
}

/** What was typed. */
export interface Keys {
  /** Why the entry ended. */
  reason: KeysEndReason;
  /** The digits, in clear. */
  digits: string;
}

export const KEYS_KEYS = [
  'entrySeconds',
  'minLength',
  'maxLength',
  'endOn',
  'echo',
  'echoPosition',
];

export const VendorCommand = { firmware: 0x04, display: 0x05, readKey: 0x06 } as const;
export const LCD_CELLS = 32;
export const READ_KEY_LENGTH = 6;

const REPLY_FLAG = 0x80;
const REPLY_HEADER_LENGTH = 5;
const QUICK_TIMEOUT_MS = 3000;
const FIRMWARE_TRIES = 3;
const FIRST_REASON = 0x31;

/** The length field is not dependable, so the data runs to the end. */
const replyLayout = new Parser()
  .uint8('code')
  .uint16be('length')
  .uint16be('status')
  .buffer('data', { readUntil: 'eof' });

/** An escape for this family. Only those known to hold no keypad digits are logged. */
export function vendorEscape(slot: Slot, request: Buffer, call: Call): Promise<Buffer> {
  const [code, , , , , bTimeOut = 0, maxLength = 0] = request;
  call.secret = code !== VendorCommand.firmware && code !== VendorCommand.display;
  return slot.escape(
    request,
    call,
    call.secret ? keypadTimeoutMs(bTimeOut, maxLength + 1) : QUICK_TIMEOUT_MS,
  );
}

/** Sends a vendor command, and resolves to the whole reply whatever its status. */
export async function vendorExchange(
  slot: Slot,
  code: number,
  data: Buffer,
  call: Call,
): Promise<Buffer> {
  if (!slot.profile.traits.acsCommands) {
    throw new CcidError(
      'NOT_SUPPORTED',
      "Only the ACR83 and its family have the firmware, display and read key commands. Send another reader's with escape().",
    );
  }
  const request = Buffer.concat([Buffer.of(code, 0, data.length, 0, 0), data]);
  const reply = await vendorEscape(slot, request, call);
  if (reply.length >= REPLY_HEADER_LENGTH && reply[0] === (code | REPLY_FLAG)) return reply;
  throw new CcidError(
    'PROTOCOL_ERROR',
    `The reader's reply to vendor command ${hex(code)}h is cut short or of another kind.`,
  );
}

function dataOf(reply: Buffer): Buffer {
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

/** The version's bytes. One firmware of the family sends them with no length or status before. */
async function firmwareBytes(slot: Slot, call: Call): Promise<Buffer> {
  const reply = await vendorExchange(slot, VendorCommand.firmware, EMPTY, call);
  const bytes = reply.length === 6 ? reply.subarray(2) : dataOf(reply);
  if (bytes.length >= 2) return bytes;
  throw new CcidError('PROTOCOL_ERROR', "The reader's firmware reply holds no version.");
}

function firmwareText(bytes: Buffer): string {
  const text = bytes.toString('latin1');
  return /^[ -~]+$/.test(text) ? text : hex(bytes.readUInt16BE(0), 4);
}

export async function readFirmware(slot: Slot, call: Call): Promise<string> {
  return firmwareText(await firmwareBytes(slot, call));
}

/** What the descriptor hides: from some firmware on, the ACR83 takes whole APDUs, not TPDUs. */
export async function applyFirmwareRule(slot: Slot, call: Call): Promise<void> {
  const { profile } = slot;
  const { apduLevelFromFirmware, negotiatesOnFirmware } = profile.traits;
  if ((apduLevelFromFirmware ?? negotiatesOnFirmware) === undefined) return;
  profile.firmware = UNREADABLE;
  // The wrong level makes the reader useless, and asking again is harmless.
  for (let tries = 0; tries < FIRMWARE_TRIES && profile.firmware === UNREADABLE; tries++) {
    try {
      const bytes = await firmwareBytes(slot, call);
      profile.firmware = firmwareText(bytes);
      if (bytes.readUInt16BE(0) >= (apduLevelFromFirmware ?? Infinity))
        profile.level = 'short-apdu';
    } catch (error) {
      if (
        call.reason ||
        !hasCode(
          error,
          'NOT_SUPPORTED',
          'READER_ERROR',
          'CARD_MUTE',
          'PROTOCOL_ERROR',
          'TIMEOUT',
          'USB_ERROR',
        )
      )
        throw error;
    }
  }
  profile.oldFirmware = apduLevelFromFirmware !== undefined && profile.level === 'tpdu';
  if (profile.firmware === negotiatesOnFirmware) profile.features.autoNegotiation = true;
}

export async function showOnDisplay(slot: Slot, cells: string, call: Call): Promise<void> {
  dataOf(await vendorExchange(slot, VendorCommand.display, Buffer.from(cells, 'latin1'), call));
}

export function encodeKeysOptions(options: KeysOptions): Buffer {
  const { entrySeconds, endOn = ['enter', 'timeout', 'cancel'] } = options;
  const position = checkInteger('echoPosition', options.echoPosition ?? 16, 0, LCD_CELLS - 1);
  const maxLength = checkInteger('maxLength', options.maxLength ?? 16, 1, LCD_CELLS);
  return Buffer.of(
    entrySeconds === undefined ? 0 : checkInteger('entrySeconds', entrySeconds, 1, 0xff),
    maxLength,
    checkInteger('minLength', options.minLength ?? 0, 0, maxLength),
    conditionBits(endOn, END_REASONS, 'INVALID_ARGUMENT'),
    position,
    checkOneOf('echo', options.echo ?? 'digits', ['digits', 'asterisks']) === 'digits' ? 0 : 1,
  );
}

export async function readKeys(slot: Slot, options: Buffer, call: Call): Promise<Keys> {
  const data = dataOf(await vendorExchange(slot, VendorCommand.readKey, options, call));
  const reason = END_REASONS[(data[0] ?? 0) - FIRST_REASON];
  const digits = data.toString('latin1', 1);
  if (reason && /^\d*$/.test(digits)) return { reason, digits };
  throw new CcidError(
    'PROTOCOL_ERROR',
    "The reader's read key reply is not a known reason followed by digits.",
  );
}
