/** Runs in the guest: the contenders take turns, round after round. `node compare.js ROUNDS` */
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, rmSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { listReaders } from '../../lib/index';
import { serveUsbIp, simulate } from '../../lib/simulator/index';
import { median, percentile, verdict } from './statistics';
import { observe } from './traffic';
import type { Figures, Task } from './trial';

const PEERS = ['smartcard', 'pcsclite'];
const CONTENDERS = ['usb-ccid', 'floor', 'binding', ...PEERS];
const TRIAL_LIMIT_MS = 120_000;
const PCSCD_FOLDER = '/run/pcscd';

const run = promisify(execFile);
const reader = simulate('acr83-tpdu');

/** By measure and contender: a value for each turn. */
const results = new Map<string, Record<string, number[] | undefined>>();

function record(contender: string, measures: Record<string, number>): void {
  for (const [measure, value] of Object.entries(measures)) {
    const row = results.get(measure) ?? {};
    results.set(measure, row);
    (row[contender] ??= []).push(value);
  }
}

/** QEMU's reader now and then leaves a command unanswered. */
async function trial(contender: string, task: Task): Promise<Figures> {
  try {
    return await attempt(contender, task);
  } catch (error) {
    if ((error as { signal?: string }).signal !== 'SIGALRM') throw error;
    console.log(`${contender} stalled in '${task}', and has another try`);
    // A late answer has to be cleared away, which a bare loop cannot do.
    if (!PEERS.includes(contender)) await attempt('usb-ccid', 'start');
    return attempt(contender, task);
  }
}

async function attempt(contender: string, task: Task): Promise<Figures> {
  return JSON.parse(
    (
      await run(process.execPath, [`${__dirname}/trial.js`, contender, task], {
        timeout: TRIAL_LIMIT_MS,
        killSignal: 'SIGKILL',
      })
    ).stdout,
  ) as Figures;
}

async function until(condition: () => Promise<boolean> | boolean): Promise<void> {
  for (let tries = 0; !(await condition()); tries++) {
    if (tries > 600) throw new Error(`Gave up waiting for ${String(condition)}`);
    await delay(100);
  }
}

async function withPcscd(work: () => Promise<void>): Promise<void> {
  const pcscd = spawn('pcscd', ['--foreground', '--critical'], { stdio: 'ignore' });
  try {
    await until(
      async () =>
        existsSync(`${PCSCD_FOLDER}/pcscd.comm`) &&
        /^(?=.*ACR83)(?=.*Gemalto)/s.test(
          (await run('pcsc_scan', ['-r'], { timeout: TRIAL_LIMIT_MS })).stdout,
        ),
    );
    await work();
  } finally {
    pcscd.kill('SIGKILL');
    await once(pcscd, 'exit');
    rmSync(PCSCD_FOLDER, { recursive: true, force: true });
  }
}

async function timeShort(contender: string): Promise<void> {
  const { warmUpTimes, times, peakMegabytes } = await trial(contender, 'short');
  record(contender, {
    'median ms': median(times),
    'p99 ms': percentile(times, 0.99),
    'first 1,000 ms': median(warmUpTimes.slice(0, 1000)),
    'peak MB': peakMegabytes,
  });
}

async function timeStart(contender: string): Promise<void> {
  const spawnedAt = Number(process.hrtime.bigint()) / 1e6;
  record(contender, { 'start ms': (await trial(contender, 'start')).firstAnswerAt - spawnedAt });
}

async function timeT1(contender: string): Promise<void> {
  record(contender, { '32 KiB ms': median((await trial(contender, 'long')).times) });
  const { messages, polls, lineBytes, bitRate } = await observe(reader, () =>
    trial(contender, 'script'),
  );
  record(contender, {
    messages,
    'of which polls': polls,
    'line bytes': lineBytes,
    'bit/s': bitRate,
  });
}

/** A shared machine's speed drifts, so those that are compared follow each other closely, in changing order. */
async function inTurns(
  contenders: string[],
  turns: number,
  measure: (contender: string) => Promise<void>,
): Promise<void> {
  for (let turn = 0; turn < turns; turn++) {
    contenders.reverse();
    for (const contender of contenders) await measure(contender);
  }
}

function report(): void {
  const value = (measure: string, contender: string): number =>
    median(results.get(measure)?.[contender] ?? []);
  const cell = (values: number[] = []): string =>
    values.length === 0
      ? ''
      : [median(values), Math.min(...values), Math.max(...values)]
          .map((n) => Number(n.toPrecision(n < 100 ? 3 : 6)).toFixed(n < 100 ? 2 : 0))
          .join(' ');
  console.log(
    "Each cell: the median of all turns, their least and their greatest. The peers' start and memory leave pcscd out.",
  );
  console.table(
    Object.fromEntries(
      [...results].map(([measure, row]) => [
        measure,
        Object.fromEntries(CONTENDERS.map((name) => [name, cell(row[name])])),
      ]),
    ),
  );

  const ours = (measure: string): number => value(measure, 'usb-ccid');
  const toFloor = (measure: string): number => ours(measure) / value(measure, 'floor');
  const toPeer = (measure: string): number =>
    ours(measure) / Math.min(...PEERS.map((peer) => value(measure, peer)));
  verdict('short APDU, to the faster peer', toPeer('median ms'), 0.5);
  verdict('short APDU, to the floor', toFloor('median ms'), 1.25);
  verdict('99th percentile, to the floor', toFloor('p99 ms'), 1.25);
  verdict('32 KiB read, to the faster peer', toPeer('32 KiB ms'), 0.8);
  verdict('CCID messages, to the peer', toPeer('messages'), 1);
  verdict("bytes on the card's line, to the peer", toPeer('line bytes'), 1);
  verdict(
    "the peer's card rate, to ours",
    Math.max(...PEERS.map((peer) => value('bit/s', peer))) / ours('bit/s'),
    1,
  );
  verdict('start to first answer, to the floor', toFloor('start ms'), 1.3);
  verdict('peak memory over the floor, MB', ours('peak MB') - value('peak MB', 'floor'), 15);
}

async function compare(rounds: number): Promise<void> {
  const server = await serveUsbIp(reader);
  await run('usbip', ['attach', '-r', server.host, '-b', '1-1']);
  await until(async () => (await listReaders()).length === 2);
  // Brings the simulator's code and everyone's files into the caches.
  for (let i = 0; i < 2; i++) await trial('usb-ccid', 'long');
  for (const contender of ['floor', 'binding']) await trial(contender, 'start');

  for (let round = 0; round < rounds; round++) {
    console.error(`round ${round + 1} of ${rounds}`);
    await inTurns(['usb-ccid', 'floor', 'binding'], 7, timeStart);
    await inTurns(['usb-ccid', 'floor'], 3, timeShort);
    await timeT1('usb-ccid');
    await withPcscd(async () => {
      await inTurns(PEERS, 1, timeT1);
      await inTurns(PEERS, 1, timeShort);
      await inTurns(PEERS, 3, timeStart);
    });
  }
  await server.close();
  report();
}

void compare(Number(process.argv[2]));
