/** What happens on a CCID interface, once transfers have been sorted and joined. */
import type { Origin } from '../../ccid/origin';
import type { ControlSetup } from '../../usb/device';
import type { MaskedBytes } from '../formats/masked-bytes';
import type { Place } from '../formats/urb';
import type { Direction } from './message-assembler';

/** Offsets in a message's header. */
export const Offset = { dwLength: 1, bSlot: 5, bSeq: 6, bBWI: 7, bStatus: 7, bError: 8 } as const;

/**
 * Whose a captured command is. A capture may not say, and then a replay presumes: the other party may
 * still send it. `used` is one that has been answered in other messages.
 */
export type Attribution = Origin | 'presumed-application' | 'presumed-driver' | 'used';

export type PipeName = 'bulk OUT' | 'bulk IN' | 'interrupt IN';

export type EventContent =
  /** A bulk message, or bytes that should have been one. */
  | { kind: Direction; frame: MaskedBytes; origin?: Attribution }
  | { kind: 'notification'; data: Buffer }
  /** A class request, at its completion. */
  | { kind: 'control'; setup: ControlSetup; data: Buffer; status: number }
  | { kind: 'failure'; pipe: PipeName; status: number }
  | { kind: 'removal' };

/** `channel` counts a reader's CCID interfaces from 0. */
export type CcidEvent = EventContent & Place & { channel: number };

export type BulkEvent = Extract<CcidEvent, { frame: MaskedBytes }>;

export function isBulk(event: CcidEvent): event is BulkEvent {
  return event.kind === 'command' || event.kind === 'reply';
}

export function lengthOf(event: CcidEvent): number {
  return 'frame' in event ? event.frame.bytes.length : 'data' in event ? event.data.length : 0;
}
