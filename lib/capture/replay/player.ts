/** What the two ways of replaying have in common. */
import { CcidError } from '../../errors';
import type { InEndpoint } from '../../simulator/core/endpoint';
import type { ControlSetup } from '../../usb/device';
import type { MaskedBytes } from '../formats/masked-bytes';
import type { ApduHeader } from '../masking/apdu-masker';

/** The reader's end of one interface's pipes. */
export interface Pipes {
  bulkIn: InEndpoint;
  /** Absent from a reader that has to be polled. */
  interruptIn?: InEndpoint;
  slotCount: number;
  unplug(): void;
}

export interface PlayerSettings {
  /** Whether to keep the recorded pace. */
  timed: boolean;
  ignoreData?: (header: ApduHeader) => boolean;
}

/** What a capture still holds. */
export interface Leftover {
  count: number;
  packet: number;
  description: string;
}

/** Plays one CCID interface. What `command` and `control` throw goes to the driver. */
export interface Player {
  start(): void;
  command(frame: MaskedBytes): void | Promise<void>;
  control(setup: ControlSetup): Buffer;
  /** Ends all timers. Playing goes on from the same place after another `start`. */
  stop(): void;
  leftover(): Leftover | undefined;
}

export function unplugged(): CcidError {
  return new CcidError('READER_REMOVED', 'The reader was unplugged at this point of the capture');
}

export function transferFailed(what: string): CcidError {
  return new CcidError('USB_ERROR', `At this point of the capture, ${what}`);
}

/** Node runs a longer timer at once. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

/** Runs `action` after `ms`, or in the next turn of the event loop. Returns what calls it off. */
export function later(ms: number, action: () => void): () => void {
  if (ms > 0) {
    const timer = setTimeout(action, Math.min(Math.ceil(ms), MAX_TIMEOUT_MS));
    return () => clearTimeout(timer);
  }
  const immediate = setImmediate(action);
  return () => clearImmediate(immediate);
}
