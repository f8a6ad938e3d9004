/** PIN formats in plain terms, and the ones that have a name. */
import { checkInteger } from '../arguments';
import { type Bytes, EMPTY, toBuffer } from '../bytes';
import { CcidError } from '../errors';
import { encodeApdu } from '../iso7816/apdu';

/** A position in a PIN's block, from 0 to 15 in either unit. */
export type PinPosition = { bits: number } | { bytes: number };

/** Where and how a pad writes the digits into a command. */
export interface PinLayout {
  /** The whole command, with padding where the digits go. Only its header for a PIN of variable length. */
  template: Bytes;
  /** A digit as a byte 00h to 09h, as a nibble, or as a character. */
  encoding: 'binary' | 'bcd' | 'ascii';
  /** Which end of the block the digits keep to. Default: left. */
  justification?: 'left' | 'right' | undefined;
  /** Where the digits start. Default: `{ bytes: 0 }`. */
  position?: PinPosition | undefined;
  /** The block's size in bytes: with a position in bits it includes the position, with one in bytes it follows it. Default: the rest of the template. */
  blockSize?: number | undefined;
  /** A field that the pad fills with the number of digits. */
  lengthField?: { position: PinPosition; widthBits: number } | undefined;
  /** For a change: the data byte at which the current PIN's block starts. Default: 0. */
  currentOffset?: number | undefined;
  /** For a change: the data byte at which the new PIN's block starts. Default: 0 without a current PIN, else halfway. */
  newOffset?: number | undefined;
}

export const FORMAT_NAMES = ['iso9564-2', 'piv', 'openpgp', 'acos3'] as const;

/** ISO 9564 format 2 (EMV); ASCII padded with FFh; ASCII of variable length; the ACS ACOS3 card's. */
export type PinFormatName = (typeof FORMAT_NAMES)[number];

/** What is to be done with a PIN. */
export interface Purpose {
  command: 'verify' | 'change' | 'unblock';
  /** A change or an unblocking starts with the current PIN or the unblocking code. */
  withCurrent: boolean;
  reference: number | undefined;
  /** The exact number of digits, if the caller knows it. */
  length: number | undefined;
}

export interface Format {
  layout: PinLayout;
  minLength?: number;
  maxLength?: number;
  /** bEntryValidationCondition, where the card's maker names one. */
  validation?: number;
}

const INSTRUCTIONS = { verify: 0x20, change: 0x24, unblock: 0x2c } as const;

/** P1 when the data holds only the new PIN (ISO 7816-4, 11.5.7 and 11.5.10). */
const NEW_PIN_ONLY = { verify: 0x00, change: 0x01, unblock: 0x02 } as const;

const OPENPGP_ADMIN = 0x83;
const ACOS3_PIN = 0x06;
const MAX_BLOCK_SIZE = 15;

export function checkReference(reference: unknown): number {
  return checkInteger('The PIN reference', reference, 0, 0xff, 'INVALID_PIN_FORMAT');
}

function isoTemplate({ command, withCurrent, reference }: Purpose, block: Buffer): Buffer {
  return encodeApdu({
    cla: 0x00,
    ins: INSTRUCTIONS[command],
    p1: withCurrent ? 0x00 : NEW_PIN_ONLY[command],
    p2: checkReference(reference),
    data: withCurrent ? Buffer.concat([block, block]) : block,
    ne: 0,
  });
}

const padding = (length: number): Buffer => Buffer.alloc(length, 0xff);

/** Refuses a caller's own template whose header asks the card for something other than is meant. */
export function checkTemplate(
  { template, newOffset }: PinLayout,
  { command, withCurrent }: Purpose,
): void {
  const [cla = 0, ins, p1] = toBuffer(template, 'template', 'INVALID_PIN_FORMAT');
  const meant = (['verify', 'change', 'unblock'] as const).find(
    (name) => INSTRUCTIONS[name] === ins,
  );
  const refuse = (problem: string): never => {
    throw new CcidError('INVALID_PIN_FORMAT', `template: ${problem}`);
  };
  if (meant === undefined) return;
  if (command === 'verify') {
    // RESET RETRY COUNTER can take the unblocking code alone.
    if (meant === 'change') refuse('it changes a PIN, so it is for changePin');
    return;
  }
  if (meant === 'verify') refuse('it is a VERIFY, so it is for verifyPin');
  if (cla & 0x80) return;
  if (withCurrent && p1 === NEW_PIN_ONLY[meant])
    refuse("its P1 announces the new PIN alone, so 'current' must be false");
  if (!withCurrent && p1 === 0 && newOffset === undefined)
    refuse(
      "its P1 announces two PINs, so give 'current: true', or say with newOffset where the new one goes",
    );
}

export const FORMATS: Record<PinFormatName, (purpose: Purpose) => Format> = {
  'iso9564-2': (purpose) => ({
    layout: {
      template: isoTemplate(purpose, Buffer.of(0x20, ...padding(7))),
      encoding: 'bcd',
      position: { bytes: 1 },
      lengthField: { position: { bits: 4 }, widthBits: 4 },
    },
    minLength: 4,
    maxLength: 12,
  }),

  piv: (purpose) => ({
    layout: { template: isoTemplate(purpose, padding(8)), encoding: 'ascii' },
    minLength: 6,
    maxLength: 8,
  }),

  openpgp: (purpose) => {
    const { command, withCurrent, length, reference } = purpose;
    // Padding would count as part of the PIN, so a block has to fit it exactly.
    const block =
      length === undefined
        ? EMPTY
        : padding(
            checkInteger(
              'The length of an OpenPGP PIN',
              length,
              1,
              MAX_BLOCK_SIZE,
              'INVALID_PIN_FORMAT',
            ),
          );
    return {
      layout: { template: isoTemplate(purpose, block), encoding: 'ascii' },
      // A resetting code has 8 characters or more, and a block of exact length is as long for both.
      minLength:
        reference === OPENPGP_ADMIN ||
        (command === 'unblock' && withCurrent && length !== undefined)
          ? 8
          : 6,
    };
  },

  acos3: ({ command, withCurrent, reference = ACOS3_PIN }) => {
    if (command === 'unblock' || withCurrent || (command === 'change' && reference !== ACOS3_PIN)) {
      throw new CcidError(
        'INVALID_PIN_FORMAT',
        'An ACOS3 card changes only its PIN (reference 06h), takes the new one alone after a verification, and has no unblocking command.',
      );
    }
    const p1 = command === 'verify' ? checkReference(reference) : 0;
    const template = encodeApdu({
      cla: 0x80,
      ins: INSTRUCTIONS[command],
      p1,
      p2: 0,
      data: padding(8),
      ne: 0,
    });
    return {
      layout: { template, encoding: 'binary', position: { bits: 0 } },
      minLength: 4,
      maxLength: 8,
      validation: 0x03,
    };
  },
};
