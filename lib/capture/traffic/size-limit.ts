/** How much of a capture's traffic is held in memory at most. docs/limits.md has it in users' terms. */
import { getHeapStatistics } from 'node:v8';
import { CommandType } from '../../ccid/messages';
import { CcidError } from '../../errors';
import { type CcidEvent, lengthOf } from './events';

const MIB = 1024 * 1024;
const MAX_EXCHANGES = 500_000;
const MAX_BYTES = 256 * MIB;

/** The heap that each event takes in a replay, where a command with its reply takes 1. */
const WEIGHTS = { reply: 0.3, usualCommand: 0.7, other: 3 };
const USUAL_COMMANDS: unknown[] = [CommandType.XfrBlock, CommandType.GetSlotStatus];

export class SizeLimit {
  /** How many times the limits fit this process's heap. */
  readonly #heaps = Math.max(1, Math.floor(getHeapStatistics().heap_size_limit / (512 * MIB)));
  #exchanges = 0;
  #bytes = 0;

  /** Only a plain file shows its size beforehand, and so may go as far as the heap allows. */
  count(event: CcidEvent, isPlainFile: boolean): void {
    this.#exchanges += weightOf(event);
    this.#bytes += lengthOf(event);
    const factor = isPlainFile ? this.#heaps : 1;
    if (this.#exchanges <= factor * MAX_EXCHANGES && this.#bytes <= factor * MAX_BYTES) return;
    const remedy = isPlainFile
      ? 'give Node a larger heap with --max-old-space-size'
      : 'save it as a file that is not compressed';
    throw new CcidError(
      'INVALID_CAPTURE',
      `The capture is too large to hold in memory. By packet ${event.packet} it is past the limit of ` +
        `${(factor * MAX_EXCHANGES).toLocaleString('en')} commands or ${(factor * MAX_BYTES) / MIB} MiB of CCID traffic. ` +
        `Cut it with editcap, or ${remedy}.`,
    );
  }
}

function weightOf(event: CcidEvent): number {
  if (event.kind === 'reply') return WEIGHTS.reply;
  const isUsual = event.kind === 'command' && USUAL_COMMANDS.includes(event.frame.bytes[0]);
  return isUsual ? WEIGHTS.usualCommand : WEIGHTS.other;
}
