/** What an idle service costs: one watcher on the kernel's list, one on a reader with a card in. */
import { once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { type Reader, watchReaders } from '../../lib/index';
import { simulate } from '../../lib/simulator/index';
import { verdict } from './statistics';

const SETTLE_MS = 2000;
const IDLE_MS = 20_000;

async function measure(): Promise<void> {
  const device = simulate();
  // No reader has this id, so the list is scanned as always but nobody's reader is opened.
  const kernel = watchReaders({ vendorId: 0 });
  await using watcher = watchReaders({ devices: [device] });
  const [reader] = (await once(watcher, 'reader')) as [Reader];
  await reader.connect();
  await delay(SETTLE_MS);

  let messages = 0;
  device.on('command', () => messages++);
  const before = process.cpuUsage();
  await delay(IDLE_MS);
  const { user, system } = process.cpuUsage(before);
  await kernel.close();
  verdict('idle, percent of a core', (100 * (user + system)) / (1000 * IDLE_MS), 0.5);
  verdict('idle, bulk messages', messages, 0);
}

void measure();
