import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { expect } from 'chai';
import { replay } from '../../lib/capture/index';
import { watchReaders } from '../../lib/index';
import { simulate } from '../../lib/simulator/index';
import { throwsCode } from '../support/assertions';
import { descriptor, eventsOf, overriding, sleep, until, useReaders } from '../support/readers';

const EVENTS = ['reader', 'readerRemoved', 'readerError'];

describe('watchReaders', () => {
  const { keep } = useReaders();

  it('reports a reader that is there, its leaving and its return', async () => {
    const device = simulate();
    const watcher = keep(watchReaders({ devices: [device] }));
    const events = eventsOf(watcher, EVENTS);
    const [first] = await once(watcher, 'reader');
    first.removeAllListeners();
    device.unplug();
    expect(await once(watcher, 'readerRemoved')).to.deep.equal([first]);
    await sleep(300);
    expect(watcher.readers).to.deep.equal([]);
    device.plug();
    const [second] = await once(watcher, 'reader');
    expect([(await second.connect()).protocol, events]).to.deep.equal([
      'T=1',
      ['reader', 'readerRemoved', 'reader'],
    ]);
  });

  it('reports a reader that cannot be opened once, goes on with others, and tries again', async () => {
    const held = simulate('acr83', { serial: 'busy' });
    await held.claim(0);
    const busy = overriding(held, { close: async () => {} });
    const broken = overriding(simulate('acr83', { serial: 'broken' }), {
      claim: () => Promise.reject(new Error('odd')),
    });
    const iccd = simulate({ descriptor: descriptor(), interfaceProtocol: 2 }, { serial: 'iccd' });
    const watcher = keep(
      watchReaders({ devices: [busy, broken, iccd, simulate('acr83', { serial: 'good' })] }),
    );
    const seen = [];
    watcher
      .on('reader', ({ info }) => seen.push(info.serial))
      .on('readerError', ({ code }, { serial }) => seen.push(`${serial} ${code}`));
    await sleep(700);
    expect(seen).not.to.include('busy');
    await held.release(0);
    await until(() => seen.includes('busy'));
    expect(seen).to.have.members([
      'busy READER_BUSY',
      'broken USB_ERROR',
      'iccd UNSUPPORTED_READER',
      'good',
      'busy',
    ]);
  });

  it('gives a reader for each slot that matches, and leaves a closed one closed', async () => {
    const devices = [simulate({ descriptor: descriptor({ bMaxSlotIndex: 1 }) }), simulate()];
    const watcher = keep(watchReaders({ devices, vendorId: 0x1209 }));
    await until(() => watcher.readers.length === 2);
    await watcher.readers.find(({ info }) => info.slot === 0).close();
    await sleep(600);
    expect(watcher.readers.map(({ info }) => info.slot)).to.deep.equal([1]);
  });

  it('frees everything, whenever it is closed', async () => {
    for (const wait of [() => {}, () => new Promise(process.nextTick), () => sleep(20)]) {
      const device = simulate();
      const stopper = new AbortController();
      const watcher = watchReaders({ devices: [device], signal: stopper.signal });
      await wait();
      stopper.abort();
      const events = eventsOf(watcher, EVENTS);
      await watcher[Symbol.asyncDispose]();
      await device.claim(0);
      await sleep(5);
      expect(events).to.deep.equal([]);
    }
  });

  it('records the first device, and not again after it has left', async () => {
    const folder = mkdtempSync(`${tmpdir()}/watch-`);
    const [device, record] = [simulate(), `${folder}/first.pcapng`];
    const challenge = async (reader) => (await reader.connect()).transmit('0084000008');
    const watcher = keep(watchReaders({ devices: [device, simulate('acr83-tpdu')], record }));
    await until(() => watcher.readers.length === 2);
    const live = await challenge(watcher.readers.find(({ level }) => level === 'short-apdu'));
    device.unplug();
    device.plug();
    await challenge((await once(watcher, 'reader'))[0]);
    await watcher.close();

    const [replayed] = await once(
      keep(watchReaders({ devices: [await replay(record)] })),
      'reader',
    );
    rmSync(folder, { recursive: true });
    expect(await challenge(replayed)).to.deep.equal(live);
  });

  it('refuses bad options at once', () => {
    throwsCode(
      () => watchReaders({ device: simulate() }),
      'INVALID_ARGUMENT',
      /no option 'device'/,
    );
    throwsCode(() => watchReaders({ devices: simulate() }), 'INVALID_ARGUMENT', /array/);
  });
});
