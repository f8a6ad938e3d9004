/**
 * Turns the sequence numbers of recorded T=1 blocks into the driver's. They part company when the
 * driver adds a command or leaves one out, since each I-block flips a number.
 */
import { HEADER_LENGTH } from '../../ccid/messages';
import { encodeBlock, nsOf, type Sequence } from '../../iso7816/t1-block';
import type { DissectedReply } from '../traffic/dissected';

const flipped = (sequence: Sequence): Sequence => (sequence ? 0 : 1);

/** For one slot. */
export class T1Numbering {
  /** N(S) of the card's next I-block, in the recording and as the driver expects it. */
  readonly cardNs: Record<'recorded' | 'live', Sequence> = { recorded: 0, live: 0 };
  #hostDiffers = false;

  /** Takes the prologues of an I-block as it was recorded, and as the driver has sent it. */
  align(recorded: Buffer, live: Buffer): void {
    this.#hostDiffers = nsOf(recorded[1] ?? 0) !== nsOf(live[1] ?? 0);
  }

  note(side: 'recorded' | 'live', { role, t1 }: DissectedReply): void {
    const block = t1?.block;
    if (block?.kind === 'I') this.cardNs[side] = flipped(block.ns);
    if (role === 'atr' || (block?.kind === 'S' && block.control === 'RESYNCH'))
      this.cardNs[side] = 0;
  }

  /** Renumbers `message`, a copy of the recorded reply, before that is noted. */
  renumber({ t1 }: DissectedReply, message: Buffer): void {
    if (!t1) return;
    const { block, edc } = t1;
    if (block.kind === 'I' && this.cardNs.recorded !== this.cardNs.live)
      message.set(encodeBlock({ ...block, ns: flipped(block.ns) }, edc), HEADER_LENGTH);
    if (block.kind === 'R' && this.#hostDiffers)
      message.set(encodeBlock({ ...block, nr: flipped(block.nr) }, edc), HEADER_LENGTH);
  }
}
