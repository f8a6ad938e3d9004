/** Where a main thread's working time goes, from V8's sampling profiler. */
import { readFileSync } from 'node:fs';
import type { Profiler, Runtime } from 'node:inspector';

const FILE = '/tmp/bench.cpuprofile';

/** Under emulation, sampling each millisecond would be most of the work. */
export const PROFILING = [
  '--cpu-prof',
  '--cpu-prof-interval=4000',
  '--cpu-prof-dir=/tmp',
  '--cpu-prof-name=bench.cpuprofile',
];

/** A call into native code is counted with its caller, and `#submit` does little else. */
function partOf({ functionName, url }: Runtime.CallFrame): string {
  if (functionName === '#submit' || functionName === 'dlopen') return 'libusb';
  if (functionName === 'writeBuffer') return 'socket write';
  return /\/dist\/lib\/|binary-parser/.test(url) ? 'usb-ccid' : 'Node';
}

/** Percentages for the latest profile, between two times on the clock that all processes share. */
export function sharesBetween(fromMs: number, toMs = Infinity): Record<string, number | string> {
  const profile = JSON.parse(readFileSync(FILE, 'utf8')) as Profiler.Profile;
  const frames = new Map(profile.nodes.map(({ id, callFrame }) => [id, callFrame]));
  let time = profile.startTime;
  const working = (profile.samples ?? [])
    .filter((_, i) => (time += profile.timeDeltas?.[i] ?? 0) >= fromMs * 1000 && time < toMs * 1000)
    .flatMap((id) => frames.get(id) ?? [])
    .filter(({ functionName }) => functionName !== '(idle)');

  const percentages = (names: string[]): [string, number][] =>
    [...new Set(names)]
      .map((name): [string, number] => [name, names.filter((each) => each === name).length])
      .sort(([, a], [, b]) => b - a)
      .map(([name, count]) => [name, Math.round((100 * count) / working.length)]);
  const ours = working.filter((frame) => partOf(frame) === 'usb-ccid');
  const [costliest = []] = percentages(
    ours.map(({ functionName, lineNumber }) => functionName || `line ${lineNumber + 1}`),
  );
  return {
    ...Object.fromEntries(percentages(working.map(partOf))),
    'our costliest function': costliest.join(' '),
  };
}
