/** Which bit rates a reader can run, and which to ask a card for. */
import type { Call } from '../ccid/call';
import type { SlotProfile } from '../discovery/profile';
import { bitRate, DEFAULT_FI_DI, factorsOf, fastestFiDi } from '../iso7816/rates';
import type { Slot } from './slot';

/** Readers round the rates that they list. */
const RATE_TOLERANCE = 0.005;

/** Whether the reader claims the rate. Every reader runs the default one. */
export function claimsRate(
  { clockKHz, maxDataRate }: SlotProfile,
  fiDi: number,
  table: readonly number[] = [],
): boolean {
  const rate = bitRate(fiDi, clockKHz);
  const isListed =
    table.length === 0 || table.some((entry) => Math.abs(entry - rate) <= rate * RATE_TOLERANCE);
  return rate === bitRate(DEFAULT_FI_DI, clockKHz) || (isListed && Math.floor(rate) <= maxDataRate);
}

/** The Fi/Di to propose to a card with this TA1. */
export async function proposedFiDi(slot: Slot, ta1: number, call: Call): Promise<number> {
  const { profile } = slot;
  if (profile.quirk.asAcsccid) return countDown(profile, ta1);
  if (fastestFiDi(ta1, (fiDi) => claimsRate(profile, fiDi)) === DEFAULT_FI_DI) return DEFAULT_FI_DI;
  const table = await slot.dataRates(call);
  return fastestFiDi(ta1, (fiDi) => claimsRate(profile, fiDi, table));
}

/** acsccid proposes TA1 itself, even a slow or reserved one, or else the first lower byte that fits. */
function countDown(profile: SlotProfile, ta1: number): number {
  if (claimsRate(profile, ta1)) return ta1;
  let fiDi = ta1 - 1;
  while (fiDi > DEFAULT_FI_DI && !(factorsOf(fiDi) && claimsRate(profile, fiDi))) fiDi--;
  return Math.max(fiDi, DEFAULT_FI_DI);
}
