/** Concurrent callers on simulated readers, with seeded faults and removals. `npm run soak` runs a million. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { CcidError, watchReaders } from '../../lib/index';
import { simulate, simulateCard } from '../../lib/simulator/index';
import { descriptor } from '../support/readers';

const CALLERS_PER_READER = 4;
const FAULTS = [
  ...[
    'stale-reply',
    'empty-packet',
    'split-reply',
    'padded-reply',
    'time-extension',
    'stall',
    'parity-error',
    'wtx',
    'abort-chain',
    'lost-reply',
    'short-reply',
  ].map((type) => ({ type })),
  ...['lost-block', 'damaged-block', 'repeated-block'].flatMap((type) =>
    ['to-card', 'from-card'].flatMap((direction) =>
      [1, 4].map((times) => ({ type, direction, times })),
    ),
  ),
];
const RIGS = [
  ['acr83', 'T=0'],
  [{ descriptor: descriptor(), interrupt: false }, 'T=1'],
  [{ descriptor: descriptor(), vendorId: 0x072f, productId: 0x2200 }, 'T=0'],
  ['acr83', 'T=1'],
  ['acr83-tpdu', 'T=0'],
  ['acr83-tpdu', 'T=1'],
  [{ descriptor: descriptor({ dwFeatures: 0x404ba, dwMaxCCIDMessageLength: 64 }) }, 'T=1'],
];

export async function soak(total, onProgress?) {
  let state = 7816;
  const random = (below) => (state = (state * 48271) % 2147483647) % below;
  /** By command number: the card that ran it, counted from 1. */
  const ranOn = new Uint32Array(total);
  const result = { answered: 0, swaps: 0, unpluggings: 0, failures: {} };
  let sent = 0;
  let cards = 0;
  const answerTo = (apdu) => Buffer.alloc(8 + (apdu.readUInt32BE(5) % 300), apdu.subarray(5, 9));

  function newCard(protocol) {
    const number = ++cards;
    const atr = Buffer.from(
      protocol === 'T=0' ? [0x3b, 4, 0, 0, 0, 0] : [0x3b, 0x84, 1, 0, 0, 0, 0, 0],
    );
    atr.writeUInt32BE(number, protocol === 'T=0' ? 2 : 3);
    if (protocol === 'T=1') atr[7] = atr.subarray(1, 7).reduce((a, b) => a ^ b);
    return simulateCard({
      atr,
      application: (apdu) => {
        const id = apdu.readUInt32BE(5);
        assert.equal(ranOn[id], 0, `command ${id} ran twice`);
        assert.equal(apdu.readUInt32BE(9), number, `command ${id} reached another card`);
        ranOn[id] = number;
        return Buffer.concat([answerTo(apdu).subarray(0, 256), Buffer.of(0x90, 0)]);
      },
    });
  }

  async function send(card) {
    const id = sent++;
    if (id >= total) return;
    onProgress?.(sent);
    const length = 8 + random(100);
    const apdu = Buffer.concat([
      Buffer.of(0, 0x2a, 0, 0, length),
      Buffer.alloc(length),
      Buffer.of(0),
    ]);
    apdu.writeUInt32BE(id, 5);
    card.atr.copy(apdu, 9, card.protocol === 'T=0' ? 2 : 3, card.protocol === 'T=0' ? 6 : 7);
    try {
      assert.deepEqual(await card.transmit(apdu, { timeoutMs: 30 + random(30) }), {
        data: answerTo(apdu).subarray(0, 256),
        sw: 0x9000,
      });
      result.answered++;
    } catch (error) {
      assert.ok(
        !ranOn[id] || !(error instanceof CcidError) || error.mayHaveRun,
        `command ${id} ran, but ${error.code} denies it`,
      );
      throw error;
    }
  }

  async function run([model, protocol]) {
    const device = simulate(model, { card: newCard(protocol) });
    await using watcher = watchReaders({ devices: [device] });
    watcher.setMaxListeners(0);
    /** In the middle of an exchange, a few messages from now. */
    const soon = (action, messages = random(6)) =>
      device.once('command', () =>
        messages > 0 ? soon(action, messages - 1) : queueMicrotask(action),
      );
    async function caller() {
      for (let card; sent < total;) {
        const dice = random(4000);
        if (dice < 40)
          device.inject({ ...FAULTS[random(FAULTS.length)], on: 'XfrBlock', after: random(3) });
        else if (dice < 44) soon(() => (result.swaps++, device.insert(newCard(protocol))));
        else if (dice < 47) soon(() => (result.unpluggings++, device.unplug(), device.plug()));
        if (dice % 16 === 0) await new Promise(setImmediate);
        try {
          if (!card?.connected)
            card = await (watcher.readers[0] ?? (await once(watcher, 'reader'))[0]).connect({
              timeoutMs: 100,
            });
          if (dice === 50) await card.reset({ cold: random(2) === 0, timeoutMs: 100 });
          await (dice % 10 === 0
            ? card.transaction((tx) => send(tx).then(() => send(tx)))
            : send(card));
        } catch (error) {
          if (!(error instanceof CcidError)) throw error;
          result.failures[error.code] = (result.failures[error.code] ?? 0) + 1;
          await new Promise(setImmediate);
          // Faults that this kind of reader gives no chance to strike would pile up.
          device.clearFaults();
        }
      }
    }
    await Promise.all(Array.from({ length: CALLERS_PER_READER }, caller));
  }

  await Promise.all(RIGS.map(run));
  return result;
}

if (require.main === module) {
  const total = Number(process.argv[2] ?? 1_000_000);
  const heaps = [];
  const sample = (sent) =>
    sent % Math.floor(total / 10) === 0 &&
    (gc(), heaps.push(process.memoryUsage().heapUsed / 2 ** 20));
  soak(total, sample).then((result) => {
    console.log(
      result,
      `\nheap in MiB at each tenth: ${heaps.map((heap) => heap.toFixed(1)).join(' ')}`,
    );
    assert.ok(heaps.at(-1) < heaps[1] + 2, 'the heap grew');
  });
}
