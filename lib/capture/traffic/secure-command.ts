/** Finds the parts of a Secure command, as any driver may have built it: CCID 1.1, 6.1.11. */
import { isWellFormed } from '../../iso7816/apdu';
import { PROLOGUE_LENGTH } from '../../iso7816/t1-block';
import { type MaskedBytes, slice } from '../formats/masked-bytes';

export const PinOperation = { verify: 0, modify: 1 } as const;

/** Offsets in abData, which starts with bPINOperation. */
const VERIFY_APDU = 15;
const MODIFY_APDU = 18;
const MODIFY_NUMBER_MESSAGE = 11;

/** abPINApdu, the command into which the pad puts the PIN. */
export function templateOf(abData: MaskedBytes): MaskedBytes | undefined {
  const offsets = apduOffsets(abData.bytes);
  const offset = offsets.find((at) => isWellFormed(abData.bytes.subarray(at)));
  return offset === undefined ? undefined : slice(abData, offset);
}

/** bTeoPrologue, which depends on the sequence numbers of T=1. */
export function prologueOf(abData: MaskedBytes): MaskedBytes | undefined {
  const template = templateOf(abData)?.bytes.length;
  return template === undefined ? undefined : slice(abData, -template - PROLOGUE_LENGTH, -template);
}

/** The standard's place first; some readers want more or fewer message indexes than it says. */
function apduOffsets(abData: Buffer): number[] {
  if (abData[0] === PinOperation.verify) return [VERIFY_APDU];
  if (abData[0] !== PinOperation.modify) return [];
  const messages = abData[MODIFY_NUMBER_MESSAGE] ?? 0;
  const moreIndexes = messages === 0 ? 0 : messages < 3 ? 1 : 2;
  return [moreIndexes, 2, 1, 0].map((count) => MODIFY_APDU + count);
}
