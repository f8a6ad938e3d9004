/**
 * Everything that the selftest can make a card receive. A SELECT of a name that no application has,
 * and GET CHALLENGE, write nothing and cannot count as a PIN try. See answers.ts for what a card gets
 * at the wrong level.
 */
import type { ChangePinFields, VerifyPinFields } from '../../../lib/index';
import { hex } from '../output';

const SELECT_BY_NAME = '00a40400';

/** `le` makes it a command of case 4. */
export function select(dataLength: number, le = ''): string {
  const lc = dataLength > 0xff ? hex(dataLength, 6) : hex(dataLength);
  return SELECT_BY_NAME + lc + 'ff'.repeat(dataLength) + le;
}

export function challenge(length: number): string {
  return `00840000${hex(length & 0xff)}`;
}

/** Whatever is typed at the prompt goes to the card as the name in a SELECT, never as a PIN. */
export function prompt(seconds: number): VerifyPinFields {
  return {
    bTimeOut: seconds,
    bmFormatString: 0x82,
    bmPINBlockString: 0x08,
    bmPINLengthFormat: 0,
    wPINMaxExtraDigit: 0x0408,
    bEntryValidationCondition: 0x02,
    bNumberMessage: 1,
    wLangId: 0x0409,
    bMsgIndex: 0,
    abPINApdu: select(8),
  };
}

/** The same with three prompts: a current, a new and a repeated PIN. */
export function threePrompts(seconds: number): ChangePinFields {
  const { bMsgIndex: bMsgIndex1, ...common } = prompt(seconds);
  return {
    ...common,
    bInsertionOffsetOld: 0,
    bInsertionOffsetNew: 8,
    bConfirmPIN: 3,
    bNumberMessage: 3,
    bMsgIndex1,
    bMsgIndex2: 1,
    bMsgIndex3: 2,
    abPINApdu: select(16),
  };
}

/** As a PC/SC Part 10 structure, which the driver leaves to the reader to judge. It prompts for a second. */
export function uncheckedPrompt(bmFormatString: number, blockSize: number, lc: number): string {
  const format = hex(bmFormatString) + hex(blockSize);
  return `0100${format}0008040201090400000000${hex(5 + lc)}000000${select(lc)}`;
}
