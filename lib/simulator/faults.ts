/** Faults on demand: what can be injected, and the schedule that says when each strikes. */
import { checkInteger, checkOneOf, checkOptions } from '../arguments';
import { CommandType } from '../ccid/messages';
import { CcidError } from '../errors';

/** When a fault strikes. An opportunity is a command, or a block, that the fault could affect. */
export interface FaultTiming {
  /** How many opportunities in a row it takes: 1 by default, `Infinity` for all. */
  times?: number | undefined;
  /** How many opportunities it first lets pass. */
  after?: number | undefined;
  /** Counts only the opportunities that this type of command gives. */
  on?: keyof typeof CommandType | undefined;
}

/** Something that goes wrong in the reader, or on either side of it. See docs/simulator.md. */
export type Fault = FaultTiming &
  (
    | { type: 'lost-reply' | 'stale-reply' | 'split-reply' | 'short-reply' | 'padded-reply' }
    | { type: 'empty-packet' | 'ignore-abort' | 'parity-error' | 'abort-chain' | 'refuse-pps' }
    | { type: 'empty-reply' | 'lost-notification' }
    | { type: 'rate-limit'; bitRate: number }
    | { type: 'slow-reply'; ms: number }
    | { type: 'time-extension'; count?: number | undefined; multiplier?: number | undefined }
    | { type: 'stall'; endpoint?: 'in' | 'out' | undefined }
    | { type: 'slot-error'; bError: number }
    | { type: 'lost-block' | 'damaged-block' | 'repeated-block'; direction: Direction }
    | { type: 'wtx'; multiplier?: number | undefined }
    | { type: 'ifs-request'; size: number }
  );

type Direction = 'to-card' | 'from-card';
type FaultType = Fault['type'];
type Check = (name: string, value: unknown) => unknown;

/** The settings of a fault that strikes, with the defaults filled in. */
export interface Strike {
  ms: number;
  count: number;
  multiplier: number;
  bError: number;
  size: number;
  bitRate: number;
}

interface Entry extends Strike {
  type: FaultType;
  times: number;
  after: number;
  on?: CommandType;
  side?: string;
}

const range =
  (min: number, max: number, fallback?: number): Check =>
  (name, value = fallback) =>
    checkInteger(name, value, min, max);
const direction: Check = (name, value) => checkOneOf(name, value, ['to-card', 'from-card']);

const SETTINGS: Record<FaultType, Record<string, Check>> = {
  'lost-reply': {},
  'slow-reply': { ms: range(0, 2 ** 31 - 1) },
  'stale-reply': {},
  'empty-packet': {},
  'split-reply': {},
  'short-reply': {},
  'padded-reply': {},
  'empty-reply': {},
  'lost-notification': {},
  'rate-limit': { bitRate: range(1, 2 ** 31 - 1) },
  'time-extension': { count: range(1, 10_000, 1), multiplier: range(0, 255, 1) },
  stall: { endpoint: (name, value = 'in') => checkOneOf(name, value, ['in', 'out']) },
  'slot-error': { bError: range(0, 255) },
  'ignore-abort': {},
  'lost-block': { direction },
  'damaged-block': { direction },
  'repeated-block': { direction },
  'parity-error': {},
  wtx: { multiplier: range(1, 255, 1) },
  'ifs-request': { size: range(1, 254) },
  'abort-chain': {},
  'refuse-pps': {},
};
const TYPES = Object.keys(SETTINGS) as FaultType[];
const COMMANDS = Object.keys(CommandType) as (keyof typeof CommandType)[];

function toEntry(fault: unknown): Entry {
  if (typeof fault !== 'object' || fault === null) {
    throw new CcidError('INVALID_ARGUMENT', "A fault is an object, such as { type: 'lost-reply' }");
  }
  const given = fault as Record<string, unknown>;
  const type = checkOneOf("A fault's type", given.type, TYPES);
  const checks = SETTINGS[type];
  checkOptions(`The fault '${type}'`, fault, [
    'type',
    'times',
    'after',
    'on',
    ...Object.keys(checks),
  ]);
  const name = (key: string): string => `'${key}' of the fault '${type}'`;
  const settings = Object.fromEntries(
    Object.entries(checks).map(([key, check]) => [key, check(name(key), given[key])]),
  );
  const { times = 1, after = 0, on } = given;
  return {
    ...(settings as unknown as Strike),
    type,
    times: times === Infinity ? times : checkInteger(name('times'), times, 1, 2 ** 32),
    after: checkInteger(name('after'), after, 0, 2 ** 32),
    on: on === undefined ? on : CommandType[checkOneOf(name('on'), on, COMMANDS)],
    side: (settings.direction ?? settings.endpoint) as string | undefined,
  };
}

/** Offers one opportunity to the faults of a type; returns the fault that takes it, if any. */
export type Chance = (type: FaultType, side?: Direction | 'in' | 'out') => Strike | undefined;

export const NO_CHANCE: Chance = () => undefined;

export class FaultSchedule {
  #entries: Entry[] = [];

  /** Adds all of the faults, or none if one is invalid. */
  add(faults: readonly Fault[]): void {
    this.#entries.push(...faults.map(toEntry));
  }

  clear(): void {
    this.#entries = [];
  }

  /** The opportunities that come while a command of this type runs, or with none between commands. */
  during(bMessageType?: number): Chance {
    return (type, side) => {
      let taker: Entry | undefined;
      for (const entry of this.#entries) {
        if (entry.type !== type || entry.side !== side) continue;
        if (entry.on !== undefined && entry.on !== bMessageType) continue;
        if (entry.after > 0) entry.after--;
        else taker ??= entry;
      }
      if (taker && --taker.times === 0) this.#entries.splice(this.#entries.indexOf(taker), 1);
      return taker;
    };
  }
}
