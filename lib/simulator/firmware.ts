/**
 * Escape and Secure for a reader that is known only by its descriptor.
 *
 * The hook for lib/capture is {@link Handlers}: `simulateWith(model, handlers, options)` in
 * ./simulate makes a reader of any descriptor whose Escape and Secure are the caller's own. For a
 * card that answers verbatim, see ./card/card.
 */
import { type Bytes, EMPTY, toBuffer } from '../bytes';
import { SlotError } from '../ccid/slot-errors';
import type { Pad } from './pad/keypad';
import { plainSecure, withLength } from './pad/pin-entry';
import { parsePinStructure } from './pad/structure';
import { fail } from './core/job';
import type { Firmware } from './core/slot';

/** A number fails the command with that bError. What a handler throws rejects the host's read. */
export interface Handlers {
  /** From the abData of Escape to that of its reply. Undefined is CMD_NOT_SUPPORTED. */
  escape?: (abData: Buffer) => Bytes | number | undefined | Promise<Bytes | number | undefined>;
  /**
   * From the abData of Secure to the APDU that the card gets, in place of the keypad. The reader
   * frames it, so the card's answer comes back as any other does, in T=1 blocks if need be.
   */
  secure?: (abData: Buffer) => Buffer | number | Promise<Buffer | number>;
}

export function plainFirmware(
  pad: Pad,
  bPINSupport: number,
  { escape, secure }: Handlers,
): Firmware {
  return {
    async escape(abData) {
      const answer = (await escape?.(Buffer.from(abData))) ?? SlotError.CMD_NOT_SUPPORTED;
      return typeof answer === 'number' ? fail(answer) : toBuffer(answer, 'The answer to Escape');
    },

    async secure(abData, job) {
      if (!secure) return plainSecure(pad, bPINSupport, abData, job);
      const apdu = await secure(Buffer.from(abData));
      if (typeof apdu === 'number') fail(apdu);
      return { apdu, prologue: withLength(parsePinStructure(abData)?.bTeoPrologue ?? EMPTY, apdu) };
    },
  };
}
