/**
 * Time and timers. A test runner's fake timers stand still, and whatever waited on one would hang,
 * so the real ones are kept here. A timer also runs on the fake clock, if there is one, so that a
 * test can still move time on.
 */
import timers from 'node:timers';
import { runInThisContext } from 'node:vm';
import { CcidError } from './errors';

export interface Timer {
  clear(): void;
}

const NAMES = [
  'setTimeout',
  'clearTimeout',
  'setInterval',
  'clearInterval',
  'setImmediate',
  'clearImmediate',
] as const;

type Timers = Pick<typeof timers, (typeof NAMES)[number]> & {
  nextTick: (action: () => void) => void;
};

/** Sinon, jest and vitest keep what they have replaced on their clock. */
interface MaybeFake {
  name: string;
  clock?: Record<string, unknown>;
}

/** Node runs a longer timer at once. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

let real = findRealTimers();

function findRealTimers(): Timers | undefined {
  const found = [...NAMES, 'nextTick'].map((name) => {
    const current = Reflect.get(name === 'nextTick' ? process : timers, name) as MaybeFake;
    // node:test puts a private method in a timer's place, and keeps the real one to itself.
    return [
      name,
      current.name.startsWith('bound #') ? undefined : (current.clock?.[`_${name}`] ?? current),
    ];
  });
  return found.every(([, timer]) => timer) ? (Object.fromEntries(found) as Timers) : undefined;
}

/** Throws if fake timers have hidden the real ones ever since this package was loaded. */
export function realTimers(): Timers {
  real ??= findRealTimers();
  if (real) return real;
  throw new CcidError(
    'NOT_SUPPORTED',
    "usb-ccid was loaded while node:test's mock timers were on, and would hang. Import it at the top of the file, before mock.timers.enable().",
  );
}

/** Milliseconds on a monotonic clock, which no test runner replaces. */
export function now(): number {
  return process.uptime() * 1000;
}

export function after(ms: number, action: () => void): Timer {
  const timer = start('Timeout', Math.min(Math.ceil(ms), MAX_TIMEOUT_MS), () => {
    timer.clear();
    action();
  });
  return timer;
}

export function every(ms: number, action: () => void): Timer {
  return start('Interval', ms, action);
}

function start(kind: 'Timeout' | 'Interval', ms: number, action: () => void): Timer {
  const [set, clear] = [`set${kind}`, `clear${kind}`] as const;
  const { [set]: setReal, [clear]: clearReal } = realTimers();
  const { [set]: setFake, [clear]: clearFake } = globalThis;
  const timer = setReal(action, ms);
  const fake = setFake === setReal ? undefined : setFake(action, ms);
  return {
    clear() {
      clearReal(timer);
      // A fake clock that has been put away knows its timers no more.
      if (fake !== undefined && globalThis[clear] === clearFake) clearFake(fake);
    },
  };
}

/** In the next turn of the event loop. */
export function soon(action: () => void): Timer {
  const { setImmediate, clearImmediate } = realTimers();
  const immediate = setImmediate(action);
  return { clear: () => clearImmediate(immediate) };
}

export function nextTick(action: () => void): void {
  realTimers().nextTick(action);
}

export function delay(ms: number): Promise<void> {
  return new Promise((resolve) => after(ms, resolve));
}

/** Whether Node's own streams may stand still, as they do when a test runner replaces `process.nextTick`. */
export function isNextTickFake(): boolean {
  // Jest gives a test a copy of `process`, and Node's streams use the original.
  const original = runInThisContext('process') as NodeJS.Process;
  return original.nextTick !== realTimers().nextTick;
}

export function checkSocketsWork(): void {
  if (!isNextTickFake()) return;
  throw new CcidError(
    'NOT_SUPPORTED',
    "Node's sockets stand still while process.nextTick is fake. Leave 'nextTick' out of the fake timers' toFake option.",
  );
}
