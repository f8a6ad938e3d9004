/** The instructions with which ISO/IEC 7816-4 presents or changes a PIN. */
import { HEADER_LENGTH } from './apdu';

const PIN_INSTRUCTIONS = new Set([
  0x20,
  0x21, // VERIFY
  0x24,
  0x25, // CHANGE REFERENCE DATA
  0x26,
  0x28, // DISABLE and ENABLE VERIFICATION REQUIREMENT
  0x2c,
  0x2d, // RESET RETRY COUNTER
]);

export function isPinInstruction(ins: number): boolean {
  return PIN_INSTRUCTIONS.has(ins);
}

/** Whether a command has such an instruction and data, and so could spend a try. */
export function presentsPin(command: Uint8Array): boolean {
  return isPinInstruction(command[1] ?? 0) && command.length > HEADER_LENGTH + 1;
}
