/** How PIN pads differ, and a structure bent to suit one. */
import { HEADER_LENGTH } from '../iso7816/apdu';
import { geometryOf } from './geometry';
import type { PinStructure } from './structure';

/** What is known about a PIN pad beyond its descriptor. */
export interface PinPad {
  /** Why PIN entry must not be used on this reader, as the end of a sentence. */
  disabled?: string | undefined;
  /** The pad enforces the layouts, prompts and indexes of the ACR83's manual. */
  rules?: 'acr83' | undefined;
  /** The pad reports a bad structure as slot error FFh, and differing new PINs as 84h. */
  acsErrors?: boolean | undefined;
  /** The fewest digits that it can be asked for. */
  minLength?: number | undefined;
  /** The most digits that it can be asked for. */
  maxLength?: number | undefined;
  /** The most digits to ask for when the caller does not say. Default: `maxLength`, or 15. */
  defaultMaxLength?: number | undefined;
  /** It cannot take a PIN of variable length. */
  fixedLength?: boolean | undefined;
  /** The bits of bEntryValidationCondition that it knows. */
  validation?: number | undefined;
  /** The display's wLcdLayout, where the descriptor's is wrong. */
  lcdLayout?: number | undefined;
  /** The only bNumberMessage that it takes for a verification. */
  verifyMessages?: number | undefined;
  /** The bNumberMessage that it takes for a modification. */
  modifyMessages?: number | undefined;
  /** The bNumberMessage to send in place of 0 for a modification. */
  modifyMessagesForNone?: number | undefined;
  /** A modification must carry all three message indexes, whatever their count. */
  allIndexes?: boolean | undefined;
  /** It reads the two bytes of wPINMaxExtraDigit the other way round. */
  swappedLimits?: boolean | undefined;
  /** Whether the template for a PIN of variable length must end in a zero Lc, or must not. */
  trailingLc?: boolean | undefined;
  /** An escape command, in hex, to send before each entry. */
  escapeBefore?: string | undefined;
  /** The same, but only where the digits are to be appended to a bare header. */
  escapeBeforeUnpadded?: string | undefined;
  /** Milliseconds to wait before each entry. */
  delayMs?: number | undefined;
  /** It reports its limits in answer to Gemalto's escape 6Ah. */
  gemaltoFeatures?: boolean | undefined;
}

/** The ACR83's pad, from its manual and its vendor's driver. */
export const ACR83_PAD: PinPad = {
  rules: 'acr83',
  acsErrors: true,
  fixedLength: true,
  minLength: 1,
  maxLength: 16,
  lcdLayout: 0x0210,
};

export const ANY_VALIDATION = 0x07;
const ENTER_KEY = 0x02;

/** Whether the quirk table may change a structure. Limits only refuse one, and so do the ACR83's rules. */
export function needsAdapting(pad: PinPad): boolean {
  return (
    pad.rules === undefined &&
    Object.keys(pad).some((key) => key !== 'minLength' && key !== 'maxLength')
  );
}

/** A copy of the structure that asks this pad for the same command in the way that it understands. */
export function adaptToPad(structure: PinStructure, pad: PinPad): PinStructure {
  const adapted = { ...structure };
  const validation = structure.bEntryValidationCondition;
  // An undefined condition crashes some pads.
  adapted.bEntryValidationCondition =
    validation > ANY_VALIDATION
      ? ENTER_KEY
      : validation & (pad.validation ?? ANY_VALIDATION) || ENTER_KEY;

  if (adapted.operation === 'verify') {
    adapted.bNumberMessage = pad.verifyMessages ?? adapted.bNumberMessage;
  } else {
    adapted.bNumberMessage =
      pad.modifyMessages ?? (adapted.bNumberMessage || (pad.modifyMessagesForNone ?? 0));
    adapted.allIndexes = pad.allIndexes;
    if (pad.modifyMessages === 0) adapted.bMsgIndex1 = adapted.bMsgIndex2 = adapted.bMsgIndex3 = 0;
  }

  const { minLength, maxLength, blockSize } = geometryOf(structure);
  if (pad.swappedLimits) adapted.wPINMaxExtraDigit = (maxLength << 8) | minLength;
  const afterHeader = structure.abPINApdu.subarray(HEADER_LENGTH).toString('hex');
  // The SPR532 adds Lc only after its escape, which it gets for the same structures.
  const isUnpadded = pad.trailingLc ? blockSize === 0 : structure.bmPINBlockString === 0;
  if (pad.trailingLc !== undefined && isUnpadded && (afterHeader === '' || afterHeader === '00')) {
    adapted.abPINApdu = Buffer.concat([
      structure.abPINApdu.subarray(0, HEADER_LENGTH),
      Buffer.alloc(pad.trailingLc ? 1 : 0),
    ]);
  }
  return adapted;
}

/** The escape commands, in hex, that this pad needs before it gets the adapted structure. */
export function escapesBefore(
  { bmPINBlockString, abPINApdu }: PinStructure,
  pad: PinPad,
): string[] {
  const isUnpadded = bmPINBlockString === 0 && abPINApdu.length === HEADER_LENGTH;
  return [pad.escapeBefore, isUnpadded ? pad.escapeBeforeUnpadded : undefined].flatMap(
    (hex) => hex || [],
  );
}
