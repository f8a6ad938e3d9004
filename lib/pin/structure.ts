/** The PIN verification and modification structures of PC_to_RDR_Secure: CCID 1.1, section 6.1.11. */
import type { Bytes } from '../bytes';
import { HEADER_LENGTH } from '../ccid/messages';

/** The fields that both PIN structures have, under their names in CCID 1.1. */
export interface CommonPinFields {
  /** Seconds to wait for the user; 0 leaves it to the pad. */
  bTimeOut: number;
  /** Unit (bit 7) and position (6-3) of the digits, justification (2) and encoding (1-0). */
  bmFormatString: number;
  /** Width of the length field in bits (7-4), and block size in bytes (3-0). */
  bmPINBlockString: number;
  /** Unit (bit 4) and position (3-0) of the length field. */
  bmPINLengthFormat: number;
  /** The fewest digits times 256, plus the most. */
  wPINMaxExtraDigit: number;
  /** What ends the entry: 1 the most digits, 2 the enter key, 4 the timeout. */
  bEntryValidationCondition: number;
  /** How many prompts to show; FFh leaves it to the pad. */
  bNumberMessage: number;
  /** The language of the prompts. */
  wLangId: number;
  /** Zeros by default. The driver replaces it wherever it runs T=1 itself. */
  bTeoPrologue?: ArrayLike<number> | undefined;
  /** The command that the pad writes the digits into. */
  abPINApdu: Bytes;
}

/** The PIN verification structure. */
export interface VerifyPinFields extends CommonPinFields {
  /** Which prompt to show. */
  bMsgIndex: number;
}

/** The PIN modification structure. */
export interface ChangePinFields extends CommonPinFields {
  /** Where the current PIN's block starts in the data, in bytes. */
  bInsertionOffsetOld: number;
  /** Where the new PIN's block starts in the data, in bytes. */
  bInsertionOffsetNew: number;
  /** Bit 0: ask for the new PIN twice. Bit 1: ask for the current PIN. */
  bConfirmPIN: number;
  /** The first prompt. */
  bMsgIndex1: number;
  /** The second prompt; sent unless bNumberMessage is 0. */
  bMsgIndex2: number;
  /** The third prompt; sent if bNumberMessage is 3 or FFh. */
  bMsgIndex3: number;
}

interface Checked {
  bTeoPrologue: Buffer;
  abPINApdu: Buffer;
  /** The pad wants all three indexes, whatever bNumberMessage says. */
  allIndexes?: boolean;
}

export type VerifyStructure = Omit<VerifyPinFields, keyof Checked> &
  Checked & { operation: 'verify' };
export type ModifyStructure = Omit<ChangePinFields, keyof Checked> &
  Checked & { operation: 'modify' };
export type PinStructure = VerifyStructure | ModifyStructure;
export type PinOperation = PinStructure['operation'];

export type NumericField = Exclude<keyof VerifyPinFields | keyof ChangePinFields, keyof Checked>;

export const ConfirmPin = { confirm: 0x01, current: 0x02 } as const;
export const DEFAULT_MESSAGES = 0xff;
export const NO_PROLOGUE: Buffer = Buffer.alloc(3);

const FORMAT = ['bmFormatString', 'bmPINBlockString', 'bmPINLengthFormat'] as const;
const ENTRY = ['bEntryValidationCondition', 'bNumberMessage', 'wLangId'] as const;

/** The numbers of each structure, in wire order. The prologue and the APDU follow them. */
export const NUMERIC_FIELDS: Record<PinOperation, readonly NumericField[]> = {
  verify: ['bTimeOut', ...FORMAT, 'wPINMaxExtraDigit', ...ENTRY, 'bMsgIndex'],
  modify: [
    'bTimeOut',
    ...FORMAT,
    'bInsertionOffsetOld',
    'bInsertionOffsetNew',
    'wPINMaxExtraDigit',
    'bConfirmPIN',
    ...ENTRY,
    'bMsgIndex1',
    'bMsgIndex2',
    'bMsgIndex3',
  ],
};

export function sizeOf(field: NumericField): 1 | 2 {
  return field.startsWith('w') ? 2 : 1;
}

export function isSent(structure: PinStructure, field: NumericField): boolean {
  const { bNumberMessage, allIndexes = false } = structure;
  if (field === 'bMsgIndex2') return allIndexes || bNumberMessage !== 0;
  if (field === 'bMsgIndex3')
    return allIndexes || bNumberMessage === 3 || bNumberMessage === DEFAULT_MESSAGES;
  return true;
}

function wireFields(structure: PinStructure): [name: string, bytes: Buffer][] {
  const numbers = structure as unknown as Record<NumericField, number>;
  return [
    ['bPINOperation', Buffer.of(structure.operation === 'verify' ? 0 : 1)],
    ...NUMERIC_FIELDS[structure.operation]
      .filter((field) => isSent(structure, field))
      .map((field): [string, Buffer] => [
        field,
        Buffer.of(numbers[field], numbers[field] >> 8).subarray(0, sizeOf(field)),
      ]),
    ['bTeoPrologue', structure.bTeoPrologue],
    ['abPINApdu', structure.abPINApdu],
  ];
}

/** The abData of the Secure message. */
export function encodeSecure(structure: PinStructure): Buffer {
  return Buffer.concat(wireFields(structure).map(([, bytes]) => bytes));
}

/** The field at an offset into the whole message, which is how a reader names what it refuses. */
export function fieldAt(structure: PinStructure, offset: number): string | undefined {
  if (offset < HEADER_LENGTH) return undefined;
  let end = HEADER_LENGTH;
  return wireFields(structure).find(([, bytes]) => offset < (end += bytes.length))?.[0];
}

/** How many times the user has to type a PIN. */
export function entryCount(structure: PinStructure): number {
  if (structure.operation === 'verify') return 1;
  return 1 + (structure.bConfirmPIN & 1) + ((structure.bConfirmPIN >> 1) & 1);
}
