/** One command in progress, and how it fails. */
import type { Chance } from '../faults';

/** Ends a command with "failed" and this bError. */
export class SlotFailure extends Error {
  readonly bError: number;

  constructor(bError: number) {
    super(`slot error ${bError}`);
    this.bError = bError;
  }
}

export function fail(bError: number): never {
  throw new SlotFailure(bError);
}

/** The bError values that point at a field of the header. Byte 7 means something else in each type. */
export const Offset = { dwLength: 1, bSlot: 5, byte7: 7, wLevelParameter: 8, abData: 10 } as const;

/** Lighter than an AbortController, of which every exchange would need one. */
export interface Job {
  readonly bMessageType: number;
  readonly bSeq: number;
  readonly chance: Chance;
  /** Set once the command has been answered or given up; its work must then leave no trace. */
  ended: boolean;
  /** Set by whatever the command is waiting for, to stop waiting. */
  onEnd?: () => void;
}
