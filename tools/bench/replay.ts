/** Whether replay slows down as a capture grows. Runs on the host: `node replay.js ROUNDS` */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { replay } from '../../lib/capture/index';
import { openReader, type OpenOptions } from '../../lib/index';
import { simulate } from '../../lib/simulator/index';
import { median, verdict } from './statistics';

const SIZES = [10_000, 100_000];

async function exchange(options: OpenOptions, count: number): Promise<void> {
  const reader = await openReader(options);
  const card = await reader.connect();
  for (let i = 0; i < count; i++)
    await card.transmit(Buffer.of(0, 0xb0, (i >> 8) & 0x3f, i & 0xff, 16));
  await reader.close();
}

/** Microseconds for each APDU, reading the file included. */
async function time(file: string, count: number, mode: 'messages' | 'apdus'): Promise<number> {
  const start = performance.now();
  const device = await replay(file, { mode });
  await exchange({ device }, count);
  device.assertUsedUp();
  return (1000 * (performance.now() - start)) / count;
}

async function measure(folder: string, rounds: number): Promise<void> {
  for (const count of SIZES)
    await exchange({ device: simulate(), record: `${folder}/${count}` }, count);
  for (const mode of ['messages', 'apdus'] as const) {
    const times = SIZES.map((): number[] => []);
    // The first round only warms up.
    for (let round = 0; round <= rounds; round++) {
      for (const [i, count] of SIZES.entries())
        times[i]?.push(await time(`${folder}/${count}`, count, mode));
    }
    const [small = NaN, large = NaN] = times.map((each) => median(each.slice(1)));
    verdict(
      `replay by ${mode} at ${Math.round(1e6 / large)} APDUs/s, time per APDU for 100,000 to that for 10,000`,
      large / small,
      1.2,
    );
  }
}

const folder = mkdtempSync(`${tmpdir()}/usb-ccid-replay-`);
void measure(folder, Number(process.argv[2])).finally(() => rmSync(folder, { recursive: true }));
