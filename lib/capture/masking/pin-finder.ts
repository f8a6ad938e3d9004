/**
 * Finds PINs where a command cannot be taken at its word: its Lc may be wrong or forgotten, and any
 * ENVELOPE may start a new command, whatever the ones before it have left unfinished.
 */
import { EMPTY } from '../../bytes';
import { HEADER_LENGTH, isWellFormed } from '../../iso7816/apdu';
import { carriesPin, isPinInstruction } from '../../iso7816/secrets';
import type { DissectedCommand } from '../traffic/dissected';
import { dataOffset, ENVELOPES, startOf } from './apdu-masker';

/** A command that ENVELOPEs may be carrying: its header and fifth byte, and how much has gone. */
interface Run {
  start: Buffer;
  length: number;
}

const MAX_SHORT_APDU = 261;

/** Where the secret begins in a PIN command. Lc shows only if the command bears it out. */
export function pinOffset(command: Buffer): number {
  if (!carriesPin(command)) return Infinity;
  const offset = dataOffset(command);
  return isWellFormed(command) && command.length > offset ? offset : HEADER_LENGTH;
}

/** Follows one slot. */
export class PinFinder {
  /** As of the start of the latest command, which T=1 may send again, and as of its end. */
  #before: Run[] = [];
  #after: Run[] = [];

  /** The offset, in the message's APDU, from which it may be a PIN. */
  secretFrom({ piece, pieces = [], complete, repeated }: DissectedCommand): number {
    if (!piece) return Infinity;
    if (piece.offset === 0 && !repeated) [this.#before, this.#after] = [this.#after, []];
    const start = startOf(pieces);
    const ins = start[1] ?? 0;
    // The blocks of a chain are shown and written before its length is known.
    const whole = complete && piece.offset === 0 ? piece.bytes : undefined;
    if (isPinInstruction(ins)) return whole ? pinOffset(whole) : HEADER_LENGTH;
    const offset = dataOffset(start);
    if (!ENVELOPES.includes(ins) || start.length <= offset) return Infinity;

    const length = start.readUInt8(HEADER_LENGTH) || start.readUInt16BE(HEADER_LENGTH + 1);
    const content = start.subarray(offset, offset + length);
    const runs = this.#before.map((run) => extend(run, content, length));
    const inner = whole?.subarray(offset, offset + length);
    const isAlone = inner && carriesPin(inner) && pinOffset(inner) > HEADER_LENGTH;
    if (!isAlone) runs.push(extend({ start: EMPTY, length: 0 }, content, length));
    this.#after = runs.filter(mayGoOn).filter(isNeeded);
    const offsets = runs
      .filter((run) => isPinInstruction(run.start[1] ?? 0))
      .map((run) => Math.max(HEADER_LENGTH - (run.length - length), 0));
    return offset + Math.min(isAlone ? pinOffset(inner) : Infinity, ...offsets);
  }
}

function extend(run: Run, content: Buffer, length: number): Run {
  const start = Buffer.concat([run.start, content]).subarray(0, HEADER_LENGTH + 1);
  return { start, length: run.length + length };
}

/** An extended command, or one with Lc 00, goes on for as long as the ENVELOPEs do. */
const isEndless = ({ start }: Run): boolean => start[HEADER_LENGTH] === 0;

function mayGoOn(run: Run): boolean {
  const ins = run.start[1];
  if (ins === undefined) return true;
  return isPinInstruction(ins) && (isEndless(run) || run.length < MAX_SHORT_APDU);
}

/** One endless run masks all that follows, so more of them would only pile up. */
function isNeeded(run: Run, index: number, runs: Run[]): boolean {
  return !isEndless(run) || runs.findIndex(isEndless) === index;
}
