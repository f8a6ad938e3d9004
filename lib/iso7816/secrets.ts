/** Which commands carry a PIN. Logs, errors and recordings all go by this one list. */
import { HEADER_LENGTH } from './apdu';

const SECRET_INSTRUCTIONS = new Set([
  0x20,
  0x21, // VERIFY
  0x24,
  0x25, // CHANGE REFERENCE DATA
  0x26,
  0x28, // DISABLE and ENABLE VERIFICATION REQUIREMENT
  0x2c,
  0x2d, // RESET RETRY COUNTER
]);

/**
 * Whether the data of a command may hold a PIN. The class byte is ignored, since proprietary
 * classes use the same instructions. `command` may be just the start of the APDU.
 */
export function carriesPin(command: Uint8Array): boolean {
  return isPinInstruction(command[1] ?? 0) && command.length > HEADER_LENGTH + 1;
}

export function isPinInstruction(ins: number): boolean {
  return SECRET_INSTRUCTIONS.has(ins);
}

/** The command in hex, with `**` for each byte after the header if it may hold a PIN. */
export function maskedHex(command: Buffer, secret = carriesPin(command)): string {
  const shown = secret ? Math.min(HEADER_LENGTH, command.length) : command.length;
  return command.toString('hex', 0, shown) + '**'.repeat(command.length - shown);
}
