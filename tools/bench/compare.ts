/** Runs in the guest: the contenders take turns, round after round. `node compare.js ROUNDS` */
import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, rmSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { listReaders } from '../../lib/index';
import { serveUsbIp, simulate } from '../../lib/simulator/index';
import { PROFILING, sharesBetween } from './profile';
import { median, percentile, verdict } from './statistics';
import { observe } from './traffic';
import type { Figures, Task } from './trial';

const PEERS = ['smartcard', 'pcsclite'];
/** A peer whose library talks to `ccid serve` in pcscd's place. */
const served = (peer: string): string => `${peer}, served`;
const CONTENDERS = ['usb-ccid', 'floor', 'binding', 'sequential', ...PEERS, ...PEERS.map(served)];
const INSERTIONS = 9;
const TRIAL_LIMIT_MS = 300_000;
const SERVE = [`${__dirname}/../ccid/main.js`, 'serve'];
const PCSCD_FOLDER = '/run/pcscd';

const run = promisify(execFile);
const reader = simulate('acr83-tpdu');
const clock = (): number => Number(process.hrtime.bigint()) / 1e6;
let daemon: ChildProcess | undefined;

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
async function trial(contender: string, task: Task, flags: string[] = []): Promise<Figures> {
  try {
    return await attempt(contender, task, flags);
  } catch (error) {
    if ((error as { signal?: string }).signal !== 'SIGALRM') throw error;
    console.log(`${contender} stalled in '${task}', and has another try`);
    // A late answer has to be cleared away, which a bare loop cannot do.
    if (!daemon) await attempt('usb-ccid', 'start', []);
    return attempt(contender, task, flags);
  }
}

function argumentsFor(contender: string, task: Task | 'insertions'): string[] {
  const pids = daemon ? [String(daemon.pid)] : [];
  return [`${__dirname}/trial.js`, contender.replace(served(''), ''), task, ...pids];
}

async function attempt(contender: string, task: Task, flags: string[]): Promise<Figures> {
  const limit = { timeout: TRIAL_LIMIT_MS, killSignal: 'SIGKILL' } as const;
  const { stdout } = await run(
    process.execPath,
    [...flags, ...argumentsFor(contender, task)],
    limit,
  );
  return JSON.parse(stdout) as Figures;
}

async function until(condition: () => Promise<boolean> | boolean): Promise<void> {
  for (let tries = 0; !(await condition()); tries++) {
    if (tries > 600) throw new Error(`Gave up waiting for ${String(condition)}`);
    await delay(100);
  }
}

async function withDaemon<T>(command: string[], work: () => Promise<T>): Promise<T> {
  const [program = '', ...args] = command;
  const started = (daemon = spawn(program, args, { stdio: 'ignore' }));
  try {
    await until(
      async () =>
        existsSync(`${PCSCD_FOLDER}/pcscd.comm`) &&
        /^(?=.*ACR83)(?=.*(Gemalto|QEMU))/s.test(
          (await run('pcsc_scan', ['-r'], { timeout: TRIAL_LIMIT_MS })).stdout,
        ),
    );
    return await work();
  } finally {
    daemon = undefined;
    // pcscd can hang as it stops, and Node has its profile to write.
    started.kill(program === 'pcscd' ? 'SIGKILL' : 'SIGTERM');
    await once(started, 'exit');
    rmSync(PCSCD_FOLDER, { recursive: true, force: true });
  }
}

async function timeShort(contender: string): Promise<void> {
  const { warmUpTimes, times, peakMegabytes } = await trial(contender, 'short');
  record(contender, {
    'first 300 ms': median(warmUpTimes.slice(0, 300)),
    'after 1,500 ms': median(times),
    'its p99 ms': percentile(times, 0.99),
    'peak MB': peakMegabytes,
  });
}

async function timeStart(contender: string): Promise<void> {
  const spawnedAt = clock();
  record(contender, { 'start ms': (await trial(contender, 'start')).firstAnswerAt - spawnedAt });
}

async function timeT1(contender: string): Promise<void> {
  record(contender, { '32 KiB processor ms': (await trial(contender, 'long')).processorMs });
  if (contender === 'floor' || contender === 'sequential') return;
  const { messages, lineBytes, bitRate } = await observe(reader, () => trial(contender, 'script'));
  record(contender, { 'script messages': messages, 'line bytes': lineBytes, 'bit/s': bitRate });
}

async function timeInsertions(contender: string): Promise<void> {
  const child = spawn(process.execPath, argumentsFor(contender, 'insertions'), {
    timeout: TRIAL_LIMIT_MS,
  });
  let commands: Buffer[] = [];
  const note = (message: Buffer): number => commands.push(message);
  reader.on('command', note);
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  // The card that is in shows that the contender is ready.
  await answers.next();
  for (let i = 0; i < INSERTIONS; i++) {
    reader.remove();
    await delay(700);
    commands = [];
    const insertedAt = clock();
    reader.insert();
    const ms = Number((await answers.next()).value) - insertedAt;
    const count = 1 + commands.findIndex((message) => message.includes('00a40400', 0, 'hex'));
    record(contender, { 'insertion ms': ms, 'its commands': count });
  }
  reader.off('command', note);
  child.kill('SIGKILL');
  await once(child, 'exit');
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

async function profile(): Promise<void> {
  const short = await trial('usb-ccid', 'short', PROFILING);
  const first300Ms = short.warmUpTimes.slice(0, 300).reduce((sum, ms) => sum + ms);
  const warmAt = short.firstAnswerAt + short.warmUpTimes.reduce((sum, ms) => sum + ms);
  const serve = [process.execPath, ...PROFILING, ...SERVE];
  const shares = {
    start: sharesBetween(0, short.firstAnswerAt),
    'first 300': sharesBetween(short.firstAnswerAt, short.firstAnswerAt + first300Ms),
    'after 1,500': sharesBetween(warmAt),
    '32 KiB': sharesBetween((await trial('usb-ccid', 'long', PROFILING)).firstAnswerAt),
    server: sharesBetween(
      (await withDaemon(serve, () => trial('pcsclite', 'short'))).firstAnswerAt,
    ),
  };
  console.log("Percent of our main thread's working time:");
  console.table(shares);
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
    ours(measure) / Math.min(...PEERS.map((peer) => value(measure, peer) || Infinity));
  verdict('first 300 APDUs, to the faster peer', toPeer('first 300 ms'), 0.5);
  verdict('first 300 APDUs, to the floor', toFloor('first 300 ms'), 1.15);
  verdict('after 1,500, to the faster peer', toPeer('after 1,500 ms'), 0.39);
  verdict('after 1,500, to the floor', toFloor('after 1,500 ms'), 1.09);
  verdict('its 99th percentile, to the floor', toFloor('its p99 ms'), 1.25);
  verdict('32 KiB read, processor time, to the better peer', toPeer('32 KiB processor ms'), 0.8);
  verdict('commands from insertion to first answer, to the peer', toPeer('its commands'), 1);
  for (const peer of PEERS) {
    for (const measure of ['first 300 ms', 'after 1,500 ms']) {
      const ratio = value(measure, served(peer)) / value(measure, peer);
      verdict(`${peer} through our server, to through pcscd, ${measure}`, ratio, 1);
    }
  }
  verdict('CCID messages, to the peer', toPeer('script messages'), 1);
  verdict("bytes on the card's line, to the peer", toPeer('line bytes'), 1);
  verdict(
    "the peer's card rate, to ours",
    Math.max(...PEERS.map((peer) => value('bit/s', peer))) / ours('bit/s'),
    1,
  );
  verdict('start to first answer, to the floor', toFloor('start ms'), 1.15);
  verdict('peak memory over the floor, MB', ours('peak MB') - value('peak MB', 'floor'), 15);
}

async function compare(rounds: number): Promise<void> {
  const server = await serveUsbIp(reader);
  await run('usbip', ['attach', '-r', server.host, '-b', '1-1']);
  await until(async () => (await listReaders()).length === 2);
  // Brings the simulator's code and everyone's files into the caches.
  await trial('usb-ccid', 'long');
  await trial('floor', 'start');

  for (let round = 0; round < rounds; round++) {
    console.error(`round ${round + 1} of ${rounds}`);
    await inTurns(['usb-ccid', 'floor', 'binding'], 5, timeStart);
    await inTurns(['usb-ccid', 'floor'], 3, timeShort);
    await inTurns(['usb-ccid', 'floor', 'sequential'], 1, timeT1);
    await timeInsertions('usb-ccid');
    await withDaemon(['pcscd', '--foreground', '--critical'], async () => {
      await inTurns(PEERS, 1, timeT1);
      await timeInsertions('pcsclite');
      await inTurns(PEERS, 1, timeStart);
      await inTurns(PEERS, 1, timeShort);
    });
    await withDaemon([process.execPath, ...SERVE], () => inTurns(PEERS.map(served), 1, timeShort));
  }
  report();
  await profile();
  await server.close();
}

void compare(Number(process.argv[2]));
