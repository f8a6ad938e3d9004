/** Cards that are not as their ATR says. */
import type { Atr } from '../iso7816/atr';

/** By ATR. */
const CORRECTIONS: Record<string, Partial<Atr> | undefined> = {
  // OpenPGP 1.x takes longer over a key than its BWI of 4 allows, and asks for no WTX (libccid 1.8.2).
  '3bfa1300ff813180450031c173c00100009000b1': { BWI: 7 },
};

export function withCardQuirks(atr: Atr): Atr {
  return { ...atr, ...CORRECTIONS[atr.bytes.toString('hex')] };
}
