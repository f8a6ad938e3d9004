/** What a service meets in months of running. USB_CCID_LONG=1 gives the long form. */
import { once } from 'node:events';
import { chownSync, readdirSync, readlinkSync, realpathSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { Worker } from 'node:worker_threads';
import { expect } from 'chai';
import { listReaders, openReader, watchReaders } from '../../lib/index';
import { rejectsCode } from '../support/assertions';
import { CHALLENGE, descriptor, sleep } from '../support/readers';
import {
  attachReader,
  CCID,
  ccid,
  cleanUp,
  NOBODY,
  run,
  start,
  startPcscd,
  waitFor,
} from './support';

const ACR83 = ['--reader', '072f:90d2'];
const LONG = Boolean(process.env.USB_CCID_LONG);
const LIBRARY = JSON.stringify(path.resolve(__dirname, '../../lib/index.js'));

describe('as a service', () => {
  let watcher;
  afterEach(async () => {
    await watcher?.close();
    await cleanUp();
  });

  const CYCLES = LONG ? 100 : 8;
  it(`survives ${CYCLES} unpluggings under traffic without udev, and leaks nothing`, async () => {
    const seen = { reader: 0, removed: 0, close: 0, answers: 0, errors: [] };
    let traffic;
    watcher = watchReaders({ vendorId: 0x072f })
      .on('reader', (reader) => {
        seen.reader++;
        reader.on('removed', () => seen.removed++).on('close', () => seen.close++);
        const caller = async () => {
          for (const card = await reader.connect(); ; seen.answers++)
            expect((await card.transmit('00b0000000')).data).to.have.length(256);
        };
        traffic = Promise.all(
          [caller(), caller()].map((calls) =>
            calls.catch((error) => seen.errors.push(error.code ?? error)),
          ),
        );
      })
      .on('readerError', (error) => seen.errors.push(error.code));
    const usage = () => ['fd', 'task'].map((name) => readdirSync(`/proc/self/${name}`).length);

    const device = await attachReader({ model: 'acr83-tpdu' });
    let baseline;
    for (let cycle = 1, random = 1; cycle <= CYCLES; cycle++) {
      random = (random * 48271) % 2147483647;
      if (cycle > 1) await device.attach();
      // One cycle in four is cut short before the reader is even open.
      const [before, answered] = [seen.close, seen.answers];
      if (cycle % 4 !== 3) await waitFor('the reader', () => seen.reader > before);
      if (cycle % 2 === 0) await waitFor('traffic', () => seen.answers > answered);
      await sleep(random % (cycle % 4 === 3 ? 1500 : 400));
      await (cycle % 2 ? device.unplug() : device.detach());
      await traffic;
      await waitFor('the reader to close', () => seen.close === seen.reader);
      if (cycle === 2) baseline = usage();
    }
    await waitFor(
      `usage ${usage()} to return to ${baseline}`,
      () => usage().every((count, i) => count <= baseline[i]),
      10_000,
    );
    expect(seen.removed)
      .to.equal(seen.reader)
      .and.be.at.least(CYCLES * 0.75);
    expect(seen.errors).to.deep.equal(Array(2 * seen.reader).fill('READER_REMOVED'));
    console.log(
      `      ${seen.reader} opened, ${seen.answers} answers; descriptors and threads ${baseline} then ${usage()}`,
    );
  }).timeout(CYCLES * 20_000);

  const READERS = LONG ? 32 : 4;
  it(`uses ${READERS} readers at once, one of them stuck`, async () => {
    const devices = await Promise.all(
      Array.from({ length: READERS }, (_, i) => attachReader({ serial: `r${i}` })),
    );
    watcher = watchReaders({ vendorId: 0x072f });
    await waitFor('all readers', () => watcher.readers.length === READERS);
    const cards = await Promise.all(
      devices.map((_, i) => watcher.readers.find(({ info }) => info.serial === `r${i}`).connect()),
    );
    await devices[0].inject({ type: 'lost-reply', on: 'XfrBlock' });
    const stuck = rejectsCode(cards[0].transmit(CHALLENGE), 'READER_CLOSED');
    await Promise.all(
      cards.slice(1).map(async (card, i) => {
        for (let n = 0; n < 20; n++) {
          await card.transmit(Buffer.of(0, 0xd6, 0, 0, 2, i, n));
          expect([...(await card.transmit('00b0000002')).data]).to.deep.equal([i, n]);
        }
      }),
    );
    await watcher.close();
    await stuck;
  }).timeout(300_000);

  it('tells a user without permission what to do, and works once it is given', async () => {
    const device = await attachReader();
    expect((await ccid(['list'], NOBODY)).stdout).to.include('072f:90d2');
    const denied = await ccid(['send', ...ACR83, CHALLENGE], NOBODY);
    expect([denied.status, denied.stderr]).to.match(/^1,ccid: ACCESS_DENIED: .*udev rule/);
    expect((await ccid(['doctor'], NOBODY)).stdout).to.include(
      'ATTR{idVendor}=="072f", ATTR{idProduct}=="90d2"',
    );

    const watch = start(process.execPath, [CCID, 'watch', ...ACR83, '--json'], NOBODY);
    await waitFor('the error', () => watch.output.stdout.includes('ACCESS_DENIED'));
    chownSync(device.node, NOBODY.uid, NOBODY.gid);
    for (const [event, next] of [
      ['card', device.remove],
      ['cardRemoved', () => device.unplug()],
      ['readerRemoved', () => {}],
    ]) {
      await waitFor(event, () => watch.output.stdout.includes(`"event":"${event}"`));
      await next();
    }
    const { status, stdout } = await watch.stop('SIGINT');
    expect([
      status,
      stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line).event),
    ]).to.deep.equal([0, ['readerError', 'reader', 'card', 'cardRemoved', 'readerRemoved']]);
  });

  it('names pcscd when that holds the reader, and takes over when it stops', async () => {
    const pcscd = await startPcscd();
    await waitFor('pcscd to take the reader', () => pcscd.log().includes('Card ATR'), 20_000).catch(
      () => expect.fail(pcscd.log()),
    );
    await rejectsCode(openReader(), 'READER_BUSY', /pcscd/);
    const doctor = await ccid(['doctor']);
    expect([doctor.status, doctor.stdout]).to.match(
      /^1,.*pcscd \(pid \d+\) holds QEMU.*systemctl/s,
    );
    watcher = watchReaders();
    expect((await once(watcher, 'readerError'))[0].code).to.equal('READER_BUSY');
    const opened = once(watcher, 'reader');
    await pcscd.stop();
    expect((await (await opened)[0].connect()).protocol).to.equal('T=0');
    await watcher.close();
    expect((await ccid(['doctor'])).status).to.equal(0);
  });

  it('detaches a kernel driver, and gives the reader back to it', async () => {
    writeFileSync('/sys/bus/usb-serial/drivers/generic/new_id', '1209 0007');
    await attachReader({ model: { descriptor: descriptor(), productId: 7 } });
    const [info] = await listReaders({ productId: 7 });
    const driver = () =>
      path.basename(readlinkSync(`/sys/bus/usb/devices/${info.path}:1.0/driver`));
    expect((await ccid(['doctor'])).stdout).to.include('kernel driver usbserial_generic');
    const reader = await openReader(info);
    expect([driver(), (await (await reader.connect()).transmit(CHALLENGE)).sw]).to.deep.equal([
      'usbfs',
      0x9000,
    ]);
    await reader.close();
    expect(driver()).to.equal('usbserial_generic');
  });

  for (const [name, hide, code, advice] of [
    [
      'libudev',
      () => `mount --bind /dev/null ${realpathSync('/usr/lib/x86_64-linux-gnu/libudev.so.1')}`,
      'NO_LIBUDEV',
      'libudev1',
    ],
    ['device nodes', () => 'mount -t tmpfs none /dev/bus', 'USB_UNAVAILABLE', '/dev/bus/usb'],
  ]) {
    it(`says so when a container has no ${name}`, async () => {
      const script = `${hide()} && "$0" "$1" send ${CHALLENGE}; "$0" "$1" doctor`;
      const { stdout, stderr } = await run('unshare', [
        '--mount',
        '--propagation',
        'unchanged',
        'sh',
        '-c',
        script,
        process.execPath,
        CCID,
      ]);
      expect(stderr).to.include(code).and.include(advice);
      expect(stdout)
        .to.match(/^problem/m)
        .and.include(advice);
    });
  }

  it('opens cleanly after a process was killed in the middle of a command', async () => {
    const device = await attachReader({ model: 'acr83-tpdu' });
    await device.inject({ type: 'slow-reply', ms: 700, on: 'XfrBlock', after: 2 });
    for (const [args, underWay] of [
      [['send', '00b0000000'], async () => (await device.apdus()).length > 0],
      [
        ['verify-pin', '--format', 'piv', '--reference', '80'],
        async () => (await device.lcd())[0].includes('PIN'),
      ],
    ]) {
      const victim = start(process.execPath, [CCID, ...args, ...ACR83]);
      await waitFor('the command', underWay);
      expect((await victim.stop()).signal).to.equal('SIGKILL');
      expect((await ccid(['send', ...ACR83, '00200080'])).stdout).to.equal('63c3\n');
    }
  });

  it('exits by itself after a close with calls pending, and powers the card off', async () => {
    const device = await attachReader();
    const script = `(async () => {
      const reader = await require(${LIBRARY}).openReader({ vendorId: 0x072f });
      const card = await reader.connect();
      const calls = [card.verifyPin({ format: 'piv', reference: 0x80 }), card.transmit('${CHALLENGE}')];
      setTimeout(() => reader.close(), 500);
      console.log((await Promise.allSettled(calls)).map(({ reason }) => reason.code).join());
    })()`;
    expect(await run(process.execPath, ['-e', script])).to.include({
      status: 0,
      stdout: 'READER_CLOSED,READER_CLOSED\n',
      stderr: '',
    });
    expect((await device.commands()).at(-1)).to.match(/^63/);
  });

  it('works in a worker thread', async () => {
    const worker = new Worker(
      `(async () => {
      const reader = await require(${LIBRARY}).openReader();
      const { sw } = await (await reader.connect()).transmit('00a4040007a0000000790100');
      await reader.close();
      require('node:worker_threads').parentPort.postMessage(sw);
    })()`,
      { eval: true },
    );
    expect(await Promise.all([once(worker, 'message'), once(worker, 'exit')])).to.deep.equal([
      [0x9000],
      [0],
    ]);
  });
});
