/** abProtocolDataStructure, the body of SetParameters and Parameters: CCID 1.1, section 6.1.7. */
import { Parser } from 'binary-parser';
import { CcidError } from '../errors';
import type { Atr } from '../iso7816/atr';

export interface Parameters {
  bmFindexDindex: number;
  /** Bit 1: inverse convention. For T=1, 10h is set, and bit 0 means CRC. */
  bmTCCKS: number;
  bGuardTime: number;
  /** WI for T=0; BWI and CWI, a nibble each, for T=1. */
  bWaitingIntegers: number;
  bClockStop: number;
  /** T=1 only. */
  bIFSC?: number;
  /** T=1 only. */
  bNadValue?: number;
}

const common = (): Parser =>
  new Parser()
    .uint8('bmFindexDindex')
    .uint8('bmTCCKS')
    .uint8('bGuardTime')
    .uint8('bWaitingIntegers')
    .uint8('bClockStop');

/** By bProtocolNum. */
const LAYOUTS = [common(), common().uint8('bIFSC').uint8('bNadValue')];

export function parseParameters(bProtocolNum: number, bytes: Buffer): Parameters {
  const layout = LAYOUTS[bProtocolNum];
  if (layout?.sizeOf() === bytes.length) return layout.parse(bytes) as Parameters;
  throw new CcidError(
    'PROTOCOL_ERROR',
    `${bytes.length} bytes are not the parameters of T=${bProtocolNum}`,
  );
}

export function encodeParameters(p: Parameters): Buffer {
  const t1 = p.bIFSC === undefined ? [] : [p.bIFSC, p.bNadValue ?? 0];
  return Buffer.from([
    p.bmFindexDindex,
    p.bmTCCKS,
    p.bGuardTime,
    p.bWaitingIntegers,
    p.bClockStop,
    ...t1,
  ]);
}

/** What the reader has to know to run this card in a protocol at a rate. */
export function parametersFor(atr: Atr, bProtocolNum: number, fiDi: number): Parameters {
  const convention = atr.convention === 'inverse' ? 0x02 : 0;
  const shared = { bmFindexDindex: fiDi, bGuardTime: atr.N, bClockStop: 0 };
  if (bProtocolNum === 0) return { ...shared, bmTCCKS: convention, bWaitingIntegers: atr.WI };
  return {
    ...shared,
    bmTCCKS: 0x10 | convention | (atr.edc === 'CRC' ? 0x01 : 0),
    bWaitingIntegers: (atr.BWI << 4) | atr.CWI,
    bIFSC: atr.IFSC,
    bNadValue: 0,
  };
}
