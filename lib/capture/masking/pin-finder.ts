/**
 * Applies the policy to commands that come in pieces. Any ENVELOPE may start a new command, whatever
 * the ones before it have left unfinished.
 */
import { EMPTY } from '../../bytes';
import { GET_RESPONSE, HEADER_LENGTH, isWellFormed } from '../../iso7816/apdu';
import type { SecretsPolicy } from '../../secrets/policy';
import { dataOffset, envelopeHeaderLength, isEnvelope } from '../../secrets/wrappers';
import type { DissectedCommand } from '../traffic/dissected';
import { startOf } from './apdu-masker';

/** A command that ENVELOPEs may be carrying: its header and fifth byte, and how much has gone. */
interface Run {
  start: Buffer;
  length: number;
}

const NEW_RUN: Run = { start: EMPTY, length: 0 };
/** Stands for a command that cannot be followed: a VERIFY that never ends. */
const UNKNOWN_RUN: Run = { start: Buffer.of(0, 0x20, 0, 0, 0), length: HEADER_LENGTH + 1 };
const MAX_SHORT_APDU = 261;

/** Follows one slot. */
export class PinFinder {
  readonly #policy: SecretsPolicy;
  /** As of the start of the latest command, which T=1 may send again, and as of its end. */
  #before: Run[] = [];
  #after: Run[] = [];

  constructor(policy: SecretsPolicy) {
    this.#policy = policy;
  }

  /** The offset, in the message's APDU, from which it may be secret. */
  secretFrom({ piece, pieces = [], complete, repeated }: DissectedCommand): number {
    if (!piece) return Infinity;
    if (piece.offset === 0 && !repeated) [this.#before, this.#after] = [this.#after, []];
    const start = startOf(pieces);
    // The blocks of a chain are shown and written before its length is known.
    const whole = complete && piece.offset === 0 ? piece.bytes : undefined;
    if (start[1] === GET_RESPONSE) this.#after = this.#before;
    if (isEnvelope(start)) return this.#inEnvelope(start, whole);
    if (whole) return this.#policy.ofCommand(whole).from;
    return this.#policy.mayHoldSecret(start) ? HEADER_LENGTH : Infinity;
  }

  #inEnvelope(start: Buffer, whole: Buffer | undefined): number {
    const offset = dataOffset(start);
    if (start.length <= offset) return Infinity;
    const length = start.readUInt8(HEADER_LENGTH) || start.readUInt16BE(HEADER_LENGTH + 1);
    const content = start.subarray(offset, offset + length);
    const runs = this.#before.map((run) => extend(run, content, length));

    const skip = envelopeHeaderLength(start, content);
    const inner = whole?.subarray(offset + skip, offset + length);
    const isAlone = inner && inner.length > dataOffset(inner) && isWellFormed(inner);
    if (skip > length) runs.push(extend(UNKNOWN_RUN, content, length));
    else if (!isAlone) runs.push(extend(NEW_RUN, content.subarray(skip), length - skip));
    this.#after = runs.filter((run) => this.#mayGoOn(run)).filter(isNeeded);
    const offsets = runs
      .filter((run) => this.#policy.mayHoldSecret(run.start))
      .map((run) => Math.max(HEADER_LENGTH - (run.length - length), 0));
    const alone = isAlone ? skip + this.#policy.ofCommand(inner).from : Infinity;
    return offset + Math.min(alone, ...offsets);
  }

  #mayGoOn(run: Run): boolean {
    if (run.start.length < HEADER_LENGTH) return true;
    return this.#policy.mayHoldSecret(run.start) && (isEndless(run) || run.length < MAX_SHORT_APDU);
  }
}

function extend(run: Run, content: Buffer, length: number): Run {
  const start = Buffer.concat([run.start, content]).subarray(0, HEADER_LENGTH + 1);
  return { start, length: run.length + length };
}

/** An extended command, or one with Lc 00, goes on for as long as the ENVELOPEs do. */
const isEndless = ({ start }: Run): boolean => start[HEADER_LENGTH] === 0;

/** One endless run masks all that follows, so more of them would only pile up. */
function isNeeded(run: Run, index: number, runs: Run[]): boolean {
  return !isEndless(run) || runs.findIndex(isEndless) === index;
}
