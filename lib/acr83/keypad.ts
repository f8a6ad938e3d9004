/** The read key command, which gives the host the digits that are typed. */
import { checkInteger, checkOneOf } from '../arguments';
import type { Call } from '../ccid/call';
import { CcidError } from '../errors';
import { conditionBits } from '../pin/request';
import type { Slot } from '../slot/slot';
import { LCD_CELLS } from './display';
import { dataOf, VendorCommand, vendorExchange } from './vendor-command';

/** In the order of their bits in bKeyReturnCondition, and of their reason codes from 31h. */
const END_REASONS = ['max-length', 'enter', 'timeout', 'cancel'] as const;

/** Why reading keys ended. */
export type KeysEndReason = (typeof END_REASONS)[number];

/** How to read keys. */
export interface KeysOptions {
  /** How long the pad waits for the user, 1 to 255. Default: the pad's. */
  entrySeconds?: number | undefined;
  /** The fewest digits, 0 to 32. Default: 0. */
  minLength?: number | undefined;
  /** The most digits, 1 to 32. Default: 16. */
  maxLength?: number | undefined;
  /** What ends the entry. Default: enter, timeout and cancel. */
  endOn?: readonly KeysEndReason[] | undefined;
  /** What the display shows for each key. The host gets the digits either way. Default: digits. */
  echo?: 'digits' | 'asterisks' | undefined;
  /** Where the echo starts: 0 to 15 on the top line, 16 to 31 on the bottom one. Default: 16. */
  echoPosition?: number | undefined;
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

export const READ_KEY_LENGTH = 6;

const FIRST_REASON = 0x31;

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
