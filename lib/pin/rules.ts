/** What a PIN structure has to satisfy, checked before a try is at stake. */
import { hex } from '../bytes';
import { CcidError } from '../errors';
import { HEADER_LENGTH } from '../iso7816/apdu';
import { capacityOf, DATA_START, type Geometry, geometryOf } from './geometry';
import type { PinPad } from './pad';
import {
  DEFAULT_MESSAGES,
  isSent,
  type ModifyStructure,
  type NumericField,
  type PinStructure,
  type VerifyStructure,
} from './structure';

/** The bNumberMessage values that the ACR83 allows, by bConfirmPIN. */
const ACR83_MESSAGE_COUNTS = [[0, 1], [2], [2], [3, DEFAULT_MESSAGES]];

export function refuse(field: NumericField | 'abPINApdu', rule: string): never {
  throw new CcidError('INVALID_PIN_FORMAT', `${field}: ${rule}`);
}

/** Throws `INVALID_PIN_FORMAT`, naming the field and the rule, if this pad would not do as meant. */
export function checkStructure(structure: PinStructure, pad: PinPad): void {
  const geometry = geometryOf(structure);
  checkAnyPad(structure, geometry, pad);
  if (pad.fixedLength && geometry.blockSize === 0) {
    refuse(
      'bmPINBlockString',
      "the block size is 0, which means a PIN of variable length, and this pad cannot take one. Give the PIN's exact number of digits as 'length'.",
    );
  }
  if (pad.rules === 'acr83') {
    checkAcr83Layout(structure, geometry);
    if (structure.operation === 'verify') checkAcr83Prompt(structure);
    else checkAcr83Prompts(structure);
  }
  checkDigitsSurvive(structure, geometry);
}

function checkAnyPad(s: PinStructure, g: Geometry, pad: PinPad): void {
  if (s.abPINApdu.length < HEADER_LENGTH)
    refuse('abPINApdu', 'the template needs at least CLA, INS, P1 and P2');
  if (!g.encoding)
    refuse('bmFormatString', 'encoding 3 is not defined; 0 is binary, 1 BCD, 2 ASCII');
  if (s.bmPINLengthFormat > 0x1f) refuse('bmPINLengthFormat', 'bits 7 to 5 are reserved');
  if (s.bEntryValidationCondition < 1 || s.bEntryValidationCondition > 7) {
    refuse(
      'bEntryValidationCondition',
      'it must combine 1 (most digits), 2 (enter) and 4 (timeout)',
    );
  }
  if (s.operation === 'modify' && s.bConfirmPIN > 3) refuse('bConfirmPIN', 'it must be 0 to 3');
  if (s.bNumberMessage > 3 && s.bNumberMessage !== DEFAULT_MESSAGES)
    refuse('bNumberMessage', 'it must be 0 to 3, or FFh');

  const { minLength = 0, maxLength = 0xff } = pad;
  if (g.minLength > g.maxLength) {
    refuse(
      'wPINMaxExtraDigit',
      `the minimum of ${g.minLength} digits is above the maximum of ${g.maxLength}`,
    );
  }
  if (g.minLength < minLength || g.maxLength > maxLength) {
    refuse(
      'wPINMaxExtraDigit',
      `this pad takes ${minLength} to ${maxLength} digits, not ${g.minLength} to ${g.maxLength}`,
    );
  }
}

/** No reader need object to these, but the card would get a wrong PIN. */
function checkDigitsSurvive(s: PinStructure, g: Geometry): void {
  if (g.lengthBits > 0 && g.maxLength >= 2 ** g.lengthBits) {
    refuse(
      'bmPINBlockString',
      `a length field of ${g.lengthBits} bits cannot count ${g.maxLength} digits`,
    );
  }
  const width = g.maxLength * g.digitBits;
  if (
    g.lengthBits > 0 &&
    g.lengthPosition < g.position + width &&
    g.position < g.lengthPosition + g.lengthBits
  ) {
    refuse('bmFormatString', 'the digits would overwrite the length field');
  }
  if (g.blockSize === 0) return;
  if (width > 8 * g.blockSize) refuseCapacity(g, (8 * g.blockSize) / g.digitBits);
  const { current, new: start } = g.offsets;
  const used = width + (g.lengthBits > 0 ? g.position - g.lengthPosition : 0);
  if (current !== undefined && start !== undefined && 8 * Math.abs(start - current) < used) {
    refuse('bInsertionOffsetNew', 'the new PIN would overwrite the current one');
  }
  const following = s.abPINApdu.length - DATA_START;
  if (following > 0 && ![following, following - 1].includes(s.abPINApdu.readUInt8(HEADER_LENGTH))) {
    refuse('abPINApdu', "the template's fifth byte must be Lc, the number of data bytes");
  }
}

function refuseCapacity(g: Geometry, capacity: number): never {
  refuse(
    'bmPINBlockString',
    `a block of ${g.blockSize} bytes has room for ${capacity} digits, but the maximum is ${g.maxLength}`,
  );
}

/** The six layouts of the ACR83's manual: bit or byte units; verify, new only, current and new. */
function checkAcr83Layout(s: PinStructure, g: Geometry): void {
  const lc = s.abPINApdu[HEADER_LENGTH];
  if (lc !== s.abPINApdu.length - DATA_START) {
    refuse(
      'abPINApdu',
      'the template must be CLA, INS, P1, P2 and Lc, followed by exactly Lc bytes',
    );
  }
  if (g.position < g.lengthPosition + g.lengthBits) {
    refuse(
      'bmFormatString',
      `the digits start at bit ${g.position}, but the ACR83 needs them after the length field, which ends at bit ${g.lengthPosition + g.lengthBits}`,
    );
  }
  if (g.maxLength > capacityOf(g)) refuseCapacity(g, capacityOf(g));

  const span = g.byteUnits ? 'the PIN position plus the block size' : 'the block size';
  const { current, new: start } = g.offsets;
  if (current !== undefined && start !== undefined && start < current + g.span) {
    refuse(
      'bInsertionOffsetNew',
      `the ACR83 needs at least bInsertionOffsetOld plus ${span}, which is ${current + g.span}, not ${start}`,
    );
  }
  const end = (start ?? 0) + g.span;
  if (lc !== end) {
    const sum = start === undefined ? span : `bInsertionOffsetNew plus ${span}`;
    refuse('abPINApdu', `the ACR83 needs Lc to equal ${sum}, which is ${end}, not ${lc}`);
  }
}

function checkAcr83Prompt(s: VerifyStructure): void {
  if (s.bNumberMessage > 1 && s.bNumberMessage !== DEFAULT_MESSAGES) {
    refuse('bNumberMessage', 'for a verification the ACR83 takes 00h, 01h or FFh');
  }
  if (s.bMsgIndex !== 0) refuse('bMsgIndex', 'the ACR83 takes only 00h');
}

function checkAcr83Prompts(s: ModifyStructure): void {
  const counts = ACR83_MESSAGE_COUNTS[s.bConfirmPIN] ?? [];
  if (!counts.includes(s.bNumberMessage)) {
    const allowed = counts.map((count) => `${hex(count)}h`).join(' or ');
    refuse(
      'bNumberMessage',
      `with bConfirmPIN ${hex(s.bConfirmPIN)}h the ACR83 takes ${allowed}, not ${hex(s.bNumberMessage)}h`,
    );
  }
  for (const [index, field] of (['bMsgIndex1', 'bMsgIndex2', 'bMsgIndex3'] as const).entries()) {
    if (isSent(s, field) && s[field] !== index)
      refuse(field, `the ACR83 takes only ${hex(index)}h`);
  }
}
