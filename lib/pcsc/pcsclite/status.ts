/** A slot's state as SCardGetStatusChange words it. */
import { CONSTANTS } from '../constants';
import type { CardState } from '../monitor';

/** What a `status` event carries. */
export interface Status {
  /** `SCARD_STATE_` flags. The upper 16 bits count insertions and removals. */
  state: number;
  /** The card's Answer-to-Reset. Empty if there is no card, or it is mute. */
  atr: Buffer;
}

const FLAGS = {
  absent: CONSTANTS.SCARD_STATE_EMPTY,
  present: CONSTANTS.SCARD_STATE_PRESENT,
  mute: CONSTANTS.SCARD_STATE_PRESENT | CONSTANTS.SCARD_STATE_MUTE,
};

/** `connections` is -1 for an exclusive one. */
export function toStatus({ card, count, atr }: CardState, connections: number): Status {
  const inUse = connections > 0 && card !== 'absent' ? CONSTANTS.SCARD_STATE_INUSE : 0;
  const sharing = connections < 0 ? CONSTANTS.SCARD_STATE_EXCLUSIVE : inUse;
  return { state: count * 0x1_0000 + (CONSTANTS.SCARD_STATE_CHANGED | FLAGS[card] | sharing), atr };
}
