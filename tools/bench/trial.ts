/** One contender doing one task: `node trial.js CONTENDER TASK [DAEMON-PID]`. Prints its figures as JSON. */
import { readFileSync } from 'node:fs';
import type { Connection, Contender } from './contenders/contender';

export type Task = keyof typeof TASKS;

export interface Figures {
  /** Milliseconds for each exchange that counts. */
  times: number[];
  /** The same for those that only warm up. */
  warmUpTimes: number[];
  /** On the clock that all processes share. */
  firstAnswerAt: number;
  peakMegabytes: number;
  /** For each exchange that counts: of this process, and of the daemon if there is one. */
  processorMs: number;
}

/** A trial that gets no answer for this long ends by SIGALRM. */
const STALL_MS = 10_000;

const QEMU = { vendorId: 0x08e6, name: /Gemalto|QEMU/, bulkIn: 0x82, bulkOut: 0x03, isT1: false };
const ACR83 = { vendorId: 0x072f, name: /ACR83/, bulkIn: 0x81, bulkOut: 0x01, isT1: true };
const SELECT = ['00a4040007a0000000790100', 2] as const;
const SCRIPT = [
  ['00a4040007a000000079010000', 13],
  ['0084000008', 10],
  [`00d60000ff${'ab'.repeat(255)}`, 2],
  ['00b0000000', 258],
  ['00b00000000400', 1026],
] as const;

/** Commands come with the length of their response. */
const TASKS = {
  start: { target: QEMU, commands: [SELECT], warmUp: 0, repeats: 1 },
  short: { target: QEMU, commands: [SELECT], warmUp: 1500, repeats: 1000 },
  long: { target: ACR83, commands: [['00b00000008000', 32_770] as const], warmUp: 25, repeats: 15 },
  script: { target: ACR83, commands: SCRIPT, warmUp: 0, repeats: 1 },
};

function check(response: Awaited<ReturnType<Connection['transmit']>>, length: number): void {
  const [actual, sw1] = Buffer.isBuffer(response)
    ? [response.length, response.at(-2)]
    : [response.data.length + 2, response.sw >> 8];
  if (actual !== length || (sw1 !== 0x90 && sw1 !== 0x61))
    throw new Error(`Wrong response: ${actual} bytes, SW1 ${sw1 ?? 'missing'}`);
}

const MS_PER_TICK = 10;
const clock = (): number => Number(process.hrtime.bigint()) / 1e6;

/** utime and stime, of all threads. */
function processorMs(pids: string[]): number {
  return pids
    .flatMap((pid) =>
      readFileSync(`/proc/${pid}/stat`, 'utf8').replace(/.*\) /, '').split(' ').slice(11, 13),
    )
    .reduce((sum, ticks) => sum + MS_PER_TICK * Number(ticks), 0);
}

async function trial(contender: Contender, task: Task, pids: string[]): Promise<Figures> {
  const { target, commands, warmUp, repeats } = TASKS[task];
  const connection = await contender.connect(target);
  const script = commands.map(([hex, length]) => ({ command: Buffer.from(hex, 'hex'), length }));
  const times = new Float64Array((warmUp + repeats) * script.length);
  let count = 0;
  let firstAnswerAt = 0;
  let countBefore = -1;
  let spentBefore = 0;
  setInterval(
    () => (count === countBefore ? process.kill(process.pid, 'SIGALRM') : (countBefore = count)),
    STALL_MS,
  );
  for (let i = -warmUp; i < repeats; i++) {
    if (i === 0 && warmUp > 0) spentBefore = processorMs(pids);
    for (const { command, length } of script) {
      const start = process.hrtime.bigint();
      const response = await connection.transmit(command);
      const end = process.hrtime.bigint();
      firstAnswerAt ||= Number(end) / 1e6;
      times[count++] = Number(end - start) / 1e6;
      check(response, length);
    }
  }
  const spent = processorMs(pids) - spentBefore;
  await connection.close();
  const peakMegabytes = (process.resourceUsage().maxRSS * 1024) / 1e6;
  const all = [...times];
  return {
    warmUpTimes: all.splice(0, warmUp * script.length),
    times: all,
    firstAnswerAt,
    peakMegabytes,
    processorMs: spent / repeats,
  };
}

const [name = '', task = '', ...daemons] = process.argv.slice(2);
const contender = require(`./contenders/${name}`) as Contender;
if (task === 'insertions') {
  void contender.greetCards?.(ACR83, Buffer.from(SELECT[0], 'hex'), () => console.log(clock()));
} else {
  // The bindings' monitor threads would keep the process alive.
  void trial(contender, task as Task, ['self', ...daemons]).then((figures) =>
    process.stdout.write(JSON.stringify(figures), () => process.exit()),
  );
}
