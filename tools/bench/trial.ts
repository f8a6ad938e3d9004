/** One contender doing one task: `node trial.js CONTENDER TASK`. Prints its figures as JSON. */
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
}

/** A trial that gets no answer for this long ends by SIGALRM. */
const STALL_MS = 10_000;

const QEMU = { vendorId: 0x08e6, name: 'Gemalto' };
const ACR83 = { vendorId: 0x072f, name: 'ACR83' };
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
  short: { target: QEMU, commands: [SELECT], warmUp: 10_000, repeats: 5000 },
  long: { target: ACR83, commands: [['00b00000008000', 32_770] as const], warmUp: 25, repeats: 11 },
  script: { target: ACR83, commands: SCRIPT, warmUp: 0, repeats: 1 },
};

function check(response: Awaited<ReturnType<Connection['transmit']>>, length: number): void {
  const [actual, sw1] = Buffer.isBuffer(response)
    ? [response.length, response.at(-2)]
    : [response.data.length + 2, response.sw >> 8];
  if (actual !== length || (sw1 !== 0x90 && sw1 !== 0x61))
    throw new Error(`Wrong response: ${actual} bytes, SW1 ${sw1 ?? 'missing'}`);
}

async function trial(name: string, task: Task): Promise<Figures> {
  const { target, commands, warmUp, repeats } = TASKS[task];
  const connection = await (require(`./contenders/${name}`) as Contender).connect(target);
  const script = commands.map(([hex, length]) => ({ command: Buffer.from(hex, 'hex'), length }));
  const times = new Float64Array((warmUp + repeats) * script.length);
  let count = 0;
  let firstAnswerAt = 0;
  let countBefore = -1;
  setInterval(
    () => (count === countBefore ? process.kill(process.pid, 'SIGALRM') : (countBefore = count)),
    STALL_MS,
  );
  for (let i = -warmUp; i < repeats; i++) {
    for (const { command, length } of script) {
      const start = process.hrtime.bigint();
      const response = await connection.transmit(command);
      const end = process.hrtime.bigint();
      firstAnswerAt ||= Number(end) / 1e6;
      times[count++] = Number(end - start) / 1e6;
      check(response, length);
    }
  }
  await connection.close();
  const peakMegabytes = (process.resourceUsage().maxRSS * 1024) / 1e6;
  const all = [...times];
  return {
    warmUpTimes: all.splice(0, warmUp * script.length),
    times: all,
    firstAnswerAt,
    peakMegabytes,
  };
}

// The bindings' monitor threads would keep the process alive.
void trial(process.argv[2] ?? '', process.argv[3] as Task).then((figures) =>
  process.stdout.write(JSON.stringify(figures), () => process.exit()),
);
