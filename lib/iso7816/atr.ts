/** The Answer-to-Reset: ISO/IEC 7816-3, section 8. */
import { type Bytes, hex, toBuffer, xor } from '../bytes';
import { CcidError } from '../errors';
import { DEFAULT_FI_DI, factorsOf } from './rates';

/** A transmission protocol that the driver runs. */
export type Protocol = 'T=0' | 'T=1';

/** A supply voltage in volts: class A, B or C. */
export type Voltage = 5 | 3 | 1.8;

/** The classes in the order of their bits, which the ATR and CCID's bVoltageSupport share. */
export const VOLTAGES: readonly Voltage[] = [5, 3, 1.8];

/** One group of interface bytes: TAi, TBi, TCi and TDi. */
export interface InterfaceBytes {
  /** In the first group Fi and Di, in the second the specific mode, in T=1's IFSC. */
  TA?: number;
  /** In T=1's group: BWI and CWI. */
  TB?: number;
  /** In the first group N, in the second WI, in T=1's the checksum. */
  TC?: number;
  /** Which bytes the next group has, and the protocol that they are for. */
  TD?: number;
}

/** An ATR taken apart, with the standard's defaults where it is silent. */
export interface Atr {
  /** The whole ATR. */
  bytes: Buffer;
  /** From TS. */
  convention: 'direct' | 'inverse';
  /** Element 0 holds TA1 to TD1, element 1 TA2 to TD2, and so on. */
  interfaceBytes: InterfaceBytes[];
  /** The K bytes that describe the card. */
  historicalBytes: Buffer;
  /** The check byte. A card that offers only T=0 sends none. */
  tck?: number;
  /** What is wrong with its end: TCK, or the historical bytes before. Only `Card.parsedAtr` can have this, since `parseAtr` refuses such an ATR. */
  fault?: string;
  /** Bytes after the end that the ATR itself announces. Some cards send them; they mean nothing. */
  surplus: Buffer;
  /** The protocols on offer, as values of T. The first is the one in use after reset. */
  protocols: number[];
  /** From TA2: the card is fixed to this protocol and takes no PPS. */
  specificMode?: { protocol: number; changeable: boolean; implicit: boolean };
  /** TA1, or 11h without it. */
  fiDi: number;
  /** The clock rate conversion integer; absent if TA1 holds a reserved value. */
  Fi?: number;
  /** The baud rate adjustment integer; absent if TA1 holds a reserved value. */
  Di?: number;
  /** The extra guard time in etu, from TC1. */
  N: number;
  /** T=0: the waiting time integer, from TC2. */
  WI: number;
  /** T=1: the longest information field that the card takes. */
  IFSC: number;
  /** T=1: the block waiting time integer. */
  BWI: number;
  /** T=1: the character waiting time integer. */
  CWI: number;
  /** T=1: the error detection code. */
  edc: 'LRC' | 'CRC';
  /** The voltages that the card accepts, if it says. */
  voltages?: Voltage[];
  /** The state in which the clock may be stopped, if the card says. */
  clockStop?: 'not supported' | 'low' | 'high' | 'either';
}

const MAX_LENGTH = 33;
const GLOBAL_BYTES = 15;
const NAMES = ['TA', 'TB', 'TC', 'TD'] as const;
const CLOCK_STOP = ['not supported', 'low', 'high', 'either'] as const;

function refuse(reason: string): never {
  throw new CcidError('INVALID_ATR', `Invalid ATR: ${reason}`);
}

/** Takes an ATR apart and verifies its structure and TCK. Throws `INVALID_ATR` with the reason. */
export function parseAtr(atr: Bytes): Atr {
  const parsed = parseCardAtr(toBuffer(atr, 'An ATR'));
  return parsed.fault === undefined ? parsed : refuse(parsed.fault);
}

/** The same for a card that is to be used. Real cards get TCK wrong or leave it out, and work. */
export function parseCardAtr(bytes: Buffer): Atr {
  const [ts, t0] = bytes;
  if (ts === undefined || t0 === undefined) refuse('it is shorter than TS and T0');
  if (ts !== 0x3b && ts !== 0x3f) refuse(`TS is ${hex(ts)}, not 3B or 3F`);
  if (bytes.length > MAX_LENGTH)
    refuse(`it has ${bytes.length} bytes, and ${MAX_LENGTH} is the most`);

  const { groups, end } = readInterfaceBytes(bytes, t0);
  const k = t0 & 0x0f;
  const historicalBytes = bytes.subarray(end, end + k);
  const types = groups.flatMap(({ TD }) => (TD === undefined ? [] : [TD & 0x0f]));
  const needsTck = types.some((type) => type !== 0);
  const tck = needsTck ? bytes[end + k] : undefined;
  let fault = needsTck ? faultOfTck(tck, xor(bytes.subarray(1, end + k))) : undefined;
  if (historicalBytes.length < k) {
    fault = `it is cut short: T0 announces ${k} historical bytes, but ${historicalBytes.length} follow`;
    // Contactless readers make up ATRs that end early, and those always name T=1.
    if (!needsTck) refuse(fault);
  }
  const offered = [...new Set(types)].filter((type) => type !== GLOBAL_BYTES);

  // From the third group on, the TD before a group says which protocol its bytes are for (8.2.3).
  const firstFor = (type: number, name: keyof InterfaceBytes): number | undefined =>
    groups.find((group, i) => i >= 2 && types[i - 1] === type && group[name] !== undefined)?.[name];
  const fiDi = groups[0]?.TA ?? DEFAULT_FI_DI;
  const factors = factorsOf(fiDi);
  const ta2 = groups[1]?.TA;
  const waitingTimes = firstFor(1, 'TB') ?? 0x4d;
  const classes = firstFor(GLOBAL_BYTES, 'TA');

  return {
    bytes,
    convention: ts === 0x3b ? 'direct' : 'inverse',
    interfaceBytes: groups,
    historicalBytes,
    tck,
    ...(fault && { fault }),
    surplus: bytes.subarray(end + k + (tck === undefined ? 0 : 1)),
    protocols: offered.length > 0 ? offered : [0],
    specificMode:
      ta2 === undefined
        ? undefined
        : { protocol: ta2 & 0x0f, changeable: (ta2 & 0x80) === 0, implicit: (ta2 & 0x10) !== 0 },
    fiDi,
    Fi: factors?.F,
    Di: factors?.D,
    N: groups[0]?.TC ?? 0,
    // WI 00 and IFSC 00 are reserved and get the default; cards that say IFSC FF mean 254.
    WI: groups[1]?.TC || 10,
    IFSC: Math.min(firstFor(1, 'TA') || 32, 254),
    BWI: waitingTimes >> 4,
    CWI: waitingTimes & 0x0f,
    edc: (firstFor(1, 'TC') ?? 0) & 1 ? 'CRC' : 'LRC',
    voltages: classes === undefined ? undefined : voltagesOf(classes),
    clockStop: classes === undefined ? undefined : CLOCK_STOP[classes >> 6],
  };
}

/** The voltages in a class indicator or in bVoltageSupport. */
export function voltagesOf(bits: number): Voltage[] {
  return VOLTAGES.filter((_, bit) => bits & (1 << bit));
}

function readInterfaceBytes(bytes: Buffer, t0: number): { groups: InterfaceBytes[]; end: number } {
  const groups: InterfaceBytes[] = [];
  let end = 2;
  for (let indicator = t0; indicator & 0xf0;) {
    const group: InterfaceBytes = {};
    groups.push(group);
    for (const [bit, name] of NAMES.entries()) {
      if (indicator & (0x10 << bit)) {
        group[name] = bytes[end++] ?? refuse(`it is cut short before ${name}${groups.length}`);
      }
    }
    indicator = group.TD ?? 0;
  }
  return { groups, end };
}

function faultOfTck(tck: number | undefined, expected: number): string | undefined {
  if (tck === undefined) return 'TCK is missing, although a protocol other than T=0 is named';
  return tck === expected
    ? undefined
    : `TCK is ${hex(tck)}, but the bytes before it give ${hex(expected)}`;
}
