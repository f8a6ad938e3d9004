/** What the two ways of replaying have in common. */
import { EMPTY } from '../../bytes';
import { CommandStatus, encodeReply, replyTypeOf } from '../../ccid/messages';
import type { Origin } from '../../ccid/origin';
import { CcidError } from '../../errors';
import type { InEndpoint } from '../../simulator/core/endpoint';
import { SlotFailure } from '../../simulator/core/job';
import type { Outcome } from '../../simulator/core/slot';
import type { ControlSetup } from '../../usb/device';
import type { MaskedBytes } from '../formats/masked-bytes';
import type { Masker } from '../masking/masker';
import type { DissectedCommand } from '../traffic/dissected';
import { unexpected } from './mismatch';

/** The reader's end of one interface's pipes. */
export interface Pipes {
  bulkIn: InEndpoint;
  /** Absent from a reader that has to be polled. */
  interruptIn?: InEndpoint;
  slotCount: number;
  /** The longest abData that the descriptor allows. */
  maxData: number;
  unplug(): void;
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
  command(frame: MaskedBytes, origin: Origin): Promise<void>;
  control(setup: ControlSetup): Buffer;
  /** Ends all timers. Playing goes on from the same place after another `start`. */
  stop(): void;
  leftover(): Leftover | undefined;
}

/** What the driver's command means, with its secrets masked. */
export function dissectCommand(masker: Masker, frame: MaskedBytes): DissectedCommand {
  const dissected = masker.follow(frame, 'command');
  if (dissected?.direction === 'command') return dissected;
  throw unexpected('This is no CCID command', { description: 'unknown', data: frame });
}

/** The reply that gives the outcome of `work`, or its `SlotFailure`. */
export async function replyTo(
  { message: { bMessageType, bSlot, bSeq } }: DissectedCommand,
  work: () => Outcome | Promise<Outcome>,
  iccStatus: () => number,
): Promise<Buffer> {
  const reply = (status: number, bError: number, outcome: Outcome): Buffer =>
    encodeReply(
      {
        bMessageType: replyTypeOf(bMessageType),
        bStatus: (status << 6) | iccStatus(),
        bError,
        ...outcome,
      },
      bSlot,
      bSeq,
    );
  try {
    return reply(CommandStatus.processed, 0, await work());
  } catch (error) {
    if (error instanceof SlotFailure)
      return reply(CommandStatus.failed, error.bError, { abData: EMPTY });
    throw error;
  }
}

export function unplugged(): CcidError {
  return new CcidError('READER_REMOVED', 'The reader was unplugged at this point of the capture');
}

export function transferFailed(what: string): CcidError {
  return new CcidError('USB_ERROR', `At this point of the capture, ${what}`);
}
