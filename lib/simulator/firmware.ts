/** Escape and Secure for a reader that is known only by its descriptor. */
import { toBuffer } from '../bytes';
import { SlotError } from '../ccid/slot-errors';
import { fail } from './core/job';
import type { Firmware } from './core/slot';
import type { ReaderModel } from './model';
import type { Pad } from './pad/keypad';
import { plainSecure } from './pad/pin-entry';

export function plainFirmware(pad: Pad, bPINSupport: number, model: ReaderModel): Firmware {
  return {
    async escape(abData) {
      const answer = await Promise.resolve(model.escape?.(Buffer.from(abData)));
      return toBuffer(answer ?? fail(SlotError.CMD_NOT_SUPPORTED), 'The answer to Escape');
    },
    secure: (abData, job) => plainSecure(pad, bPINSupport, abData, job),
  };
}
