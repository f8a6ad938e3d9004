/** The card's side of protocol and parameters selection: ISO/IEC 7816-3, section 9. */
import { xor } from '../../bytes';
import { factorsOf } from '../../iso7816/rates';

const PPSS = 0xff;
const HAS_PPS1 = 0x10;

export interface Pps {
  protocol: number;
  /** PPS1. Without it the rate is the default one. */
  fiDi?: number;
}

/** The request, if the bytes are exactly one. */
export function decodePps(bytes: Buffer): Pps | undefined {
  const pps0 = bytes[1];
  if (bytes[0] !== PPSS || pps0 === undefined || pps0 & 0x80) return undefined;
  const optional = [0x10, 0x20, 0x40].filter((bit) => pps0 & bit).length;
  if (bytes.length !== 3 + optional || xor(bytes) !== 0) return undefined;
  return { protocol: pps0 & 0x0f, fiDi: pps0 & HAS_PPS1 ? bytes[2] : undefined };
}

export function encodePps({ protocol, fiDi }: Pps): Buffer {
  const body = fiDi === undefined ? [PPSS, protocol] : [PPSS, HAS_PPS1 | protocol, fiDi];
  return Buffer.of(...body, xor(Uint8Array.from(body)));
}

/** Section 9.2: F lies between Fd and Fi, and D between Dd and Di. */
export function withinTa1(fiDi: number, ta1: number): boolean {
  const asked = factorsOf(fiDi);
  const { F, D } = factorsOf(ta1) ?? { F: 372, D: 1 };
  return asked !== undefined && asked.F <= F && asked.D <= D;
}
