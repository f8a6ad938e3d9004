/** How long an exchange can last, from the waiting times of ISO/IEC 7816-3, 10.2 and 11.4.3. */
import type { Atr } from './atr';
import { bitRate } from './rates';

/** The most characters in one direction of a T=0 command or a T=1 block. */
const MAX_CHARACTERS = 261;

/** The reader times the card itself, and should be the first to report its silence. */
const READER_MARGIN_MS = 1000;

/** Greater values are reserved. */
const MAX_BWI = 9;

function lineTimes(atr: Atr, fiDi: number, clockKHz: number): { etu: number; sending: number } {
  const etu = 1000 / bitRate(fiDi, clockKHz);
  const guardTime = (12 + (atr.N === 255 ? 0 : atr.N)) * etu;
  return { etu, sending: MAX_CHARACTERS * guardTime };
}

/** T=0, in milliseconds: the card may take the whole waiting time before each character. */
export function t0TimeoutMs(atr: Atr, fiDi: number, clockKHz: number): number {
  const WT = (atr.WI * 960 * (atr.Fi ?? 372)) / clockKHz;
  return Math.ceil(lineTimes(atr, fiDi, clockKHz).sending + MAX_CHARACTERS * WT + READER_MARGIN_MS);
}

/** T=1: how long the card may think over a block, 11 etu aside. */
export function blockWaitingMs({ BWI }: Atr, clockKHz: number): number {
  return (2 ** Math.min(BWI, MAX_BWI) * 960 * 372) / clockKHz;
}

/** T=1, in milliseconds: a full block out, the block waiting time, and a full block back. */
export function t1TimeoutMs(atr: Atr, fiDi: number, clockKHz: number): number {
  const { etu, sending } = lineTimes(atr, fiDi, clockKHz);
  const BWT = 11 * etu + blockWaitingMs(atr, clockKHz);
  const CWT = (11 + 2 ** atr.CWI) * etu;
  return Math.ceil(sending + BWT + MAX_CHARACTERS * CWT + READER_MARGIN_MS);
}
