/** Transmission factors and the bit rates that follow: ISO/IEC 7816-3, tables 7 and 8. */

/** Fd = 372 and Dd = 1, which every card speaks after reset. */
export const DEFAULT_FI_DI = 0x11;

// Zero marks a reserved value.
const F = [372, 372, 558, 744, 1116, 1488, 1860, 0, 0, 512, 768, 1024, 1536, 2048, 0, 0];
const D = [0, 1, 2, 4, 8, 16, 32, 64, 12, 20, 0, 0, 0, 0, 0, 0];

/** Indexes into D, fastest first. A card that manages 32 need not know 12 or 20. */
const SLOWER_STEPS = [6, 5, 4, 3, 2, 1];

/** F and D from a byte coded like TA1, unless either is reserved. */
export function factorsOf(fiDi: number): { F: number; D: number } | undefined {
  const f = F[fiDi >> 4];
  const d = D[fiDi & 0x0f];
  return f && d ? { F: f, D: d } : undefined;
}

/** Bits per second on the card's line. Reserved factors count as the default ones. */
export function bitRate(fiDi: number, clockKHz: number): number {
  const factors = factorsOf(fiDi) ?? { F: 372, D: 1 };
  return (1000 * clockKHz * factors.D) / factors.F;
}

/** The fastest Fi/Di that both a card with this TA1 and the reader can run. */
export function fastestFiDi(ta1: number, readerRuns: (fiDi: number) => boolean): number {
  if (!factorsOf(ta1)) return DEFAULT_FI_DI;
  const speed = (fiDi: number): number => bitRate(fiDi, 1);
  const slower = SLOWER_STEPS.map((di) => (ta1 & 0xf0) | di).filter(
    (fiDi) => speed(fiDi) < speed(ta1),
  );
  return (
    [ta1, ...slower].find((fiDi) => speed(fiDi) > speed(DEFAULT_FI_DI) && readerRuns(fiDi)) ??
    DEFAULT_FI_DI
  );
}
