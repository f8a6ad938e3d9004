/** What a reader can do, going by its class descriptor, with absurd values made workable. */
import {
  type ClassDescriptor,
  type ExchangeLevel,
  type Features,
  trueMessageLength,
} from '../../ccid/descriptor';
import { HEADER_LENGTH, MAX_MESSAGE_LENGTH } from '../../ccid/messages';
import { type Voltage, VOLTAGES } from '../../iso7816/atr';
import { bitRate, DEFAULT_FI_DI, factorsOf } from '../../iso7816/rates';
import { MAX_IFS } from '../card/block';

export interface Abilities {
  level: ExchangeLevel;
  features: Features;
  voltages: readonly Voltage[];
  /** Whether bPowerSelect may be 0. */
  picksVoltage: boolean;
  /** As values of T. */
  protocols: number[];
  /** The longest abData, either way. */
  maxData: number;
  /** What the reader asks of a T=1 card when it negotiates IFSD itself. */
  ifsd: number;
  slots: number;
  busySlots: number;
  bPINSupport: number;
  clockKHz: number;
  runs: (fiDi: number) => boolean;
}

const LONGEST_ATR = 33;
const LONGEST_BLOCK_FRAME = 5;

/** Descriptors round their rates, and a card's line tolerates more than this. */
const RATE_TOLERANCE = 0.01;

export function abilitiesOf(
  descriptor: ClassDescriptor,
  level: ExchangeLevel,
  dataRates: readonly number[],
): Abilities {
  const { features, voltages, dwProtocols, dwDefaultClock, dwMaxDataRate } = descriptor;
  const protocols = [0, 1].filter((t) => dwProtocols & (1 << t));
  const maxMessage = Math.min(trueMessageLength(descriptor), MAX_MESSAGE_LENGTH);
  const maxData = Math.max(maxMessage - HEADER_LENGTH, LONGEST_ATR);
  const table = descriptor.bNumDataRatesSupported === 0 ? [] : dataRates;
  // A reader that runs the protocol itself and states only the default rate has left a placeholder.
  const runsAny = level !== 'tpdu' && dwMaxDataRate <= bitRate(DEFAULT_FI_DI, dwDefaultClock) + 1;

  function runs(fiDi: number): boolean {
    if (!factorsOf(fiDi)) return false;
    if (runsAny || sameRate(fiDi, DEFAULT_FI_DI)) return true;
    const rate = bitRate(fiDi, dwDefaultClock);
    const slack = rate * RATE_TOLERANCE;
    const listed = table.length === 0 || table.some((entry) => Math.abs(entry - rate) <= slack);
    return listed && rate <= dwMaxDataRate + slack;
  }

  return {
    level,
    features,
    voltages: voltages.length > 0 ? voltages : VOLTAGES,
    picksVoltage: features.autoVoltage || features.autoActivation || voltages.length === 0,
    protocols: protocols.length > 0 ? protocols : [0, 1],
    maxData,
    ifsd: Math.min(descriptor.dwMaxIFSD || 32, MAX_IFS, maxData - LONGEST_BLOCK_FRAME),
    slots: descriptor.bMaxSlotIndex + 1,
    busySlots: Math.max(descriptor.bMaxCCIDBusySlots, 1),
    bPINSupport: descriptor.bPINSupport,
    clockKHz: dwDefaultClock,
    runs,
  };
}

export function sameRate(a: number, b: number): boolean {
  return a === b || bitRate(a, 1) === bitRate(b, 1);
}
