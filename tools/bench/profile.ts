/** Processor time for each 32 KiB read, by process: `node profile.js CONTENDER NAME=PID...` */
import { readFileSync } from 'node:fs';
import type { Contender } from './contenders/contender';

const READ = Buffer.from('00b00000008000', 'hex');
const [WARM_UP, READS] = [25, 15];
const MS_PER_TICK = 10;

/** utime and stime. */
function ticksOf(pid: string): number[] {
  const afterName = readFileSync(`/proc/${pid}/stat`, 'utf8').replace(/.*\) /, '');
  return afterName.split(' ').slice(11, 13).map(Number);
}

async function profile(name: string, others: string[]): Promise<void> {
  const connection = await (require(`./contenders/${name}`) as Contender).connect({
    vendorId: 0x072f,
    name: 'ACR83',
  });
  for (let i = 0; i < WARM_UP; i++) await connection.transmit(READ);

  const processes = ['node=self', ...others].map((pair) => {
    const [label = '', pid = ''] = pair.split('=');
    return { label, pid, before: ticksOf(pid) };
  });
  const start = performance.now();
  for (let i = 0; i < READS; i++) await connection.transmit(READ);
  console.log(`${name}: ${Math.round((performance.now() - start) / READS)} ms a read`);
  for (const { label, pid, before } of processes) {
    const spent = ticksOf(pid).map((ticks, i) =>
      Math.round(((ticks - (before[i] ?? 0)) * MS_PER_TICK) / READS),
    );
    console.log(`  ${label}: ${spent.join(' + ')} ms, user + system`);
  }
  await connection.close();
}

void profile(process.argv[2] ?? '', process.argv.slice(3));
