/** The dialogue of secure PIN entry, from the first prompt to the APDU. */
import { SlotError, VendorSlotError } from '../../ccid/slot-errors';
import { fail, type Job, Offset } from '../core/job';
import type { Firmware } from '../core/slot';
import { Ending, LCD_COLUMNS, type Pad } from './keypad';
import { buildApdu, takesCurrentPin } from './layout';
import { faultyField } from './rules';
import {
  Confirm,
  offsetsOf,
  parsePinStructure,
  PinOperation,
  type PinStructure,
} from './structure';

type Entered = ReturnType<Firmware['secure']>;

const MAX_SHORT_APDU = 260;

async function ask(pad: Pad, s: PinStructure, job: Job, prompt: string): Promise<string> {
  const top = (s.bNumberMessage === 0 ? '' : prompt).padEnd(LCD_COLUMNS);
  const { min, max, bEntryValidationCondition: validation } = s;
  const screen = (typed: string): string => top + '*'.repeat(typed.length);
  const rules = { min, max, endings: validation | Ending.cancel, seconds: s.bTimeOut, screen };
  const { digits, ending } = await pad.collect(rules, job);
  if (ending === 'cancel') fail(SlotError.PIN_CANCELLED);
  const validated = validation & Ending[ending] && digits.length >= min;
  return validated ? digits : fail(SlotError.PIN_TIMEOUT);
}

/** Runs a structure that has been checked. */
export async function enterPin(pad: Pad, s: PinStructure, job: Job): Entered {
  const verify = s.bPINOperation === PinOperation.verify;
  const current = takesCurrentPin(s) ? await ask(pad, s, job, 'Enter PIN:') : undefined;
  const pin = await ask(pad, s, job, verify ? 'Enter PIN:' : 'Enter New PIN:');
  if (s.bConfirmPIN & Confirm.newTwice && pin !== (await ask(pad, s, job, 'Confirm New PIN'))) {
    fail(VendorSlotError.PINS_DIFFER);
  }
  const apdu = buildApdu(s, pin, current);
  if (apdu.length > MAX_SHORT_APDU) fail(offsetsOf(s).wPINMaxExtraDigit);
  // Only the pad knows the length of a command with a variable-length PIN.
  const prologue = s.blockSize === 0 ? withLength(s.bTeoPrologue, apdu) : s.bTeoPrologue;
  return { apdu, prologue };
}

export function withLength(prologue: Buffer, apdu: Buffer): Buffer {
  return Buffer.of(prologue[0] ?? 0, prologue[1] ?? 0, apdu.length);
}

/** Secure on a pad that follows CCID to the letter, and refuses with a byte offset. */
export function plainSecure(pad: Pad, bPINSupport: number, abData: Buffer, job: Job): Entered {
  const operation = abData[0] ?? fail(Offset.dwLength);
  if (operation > PinOperation.modify || !(bPINSupport & (1 << operation))) fail(Offset.abData);
  const structure = parsePinStructure(abData) ?? fail(Offset.dwLength);
  const field = faultyField(structure);
  return field ? fail(offsetsOf(structure)[field]) : enterPin(pad, structure, job);
}
