import { expect } from 'chai';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setImmediate as tick } from 'node:timers/promises';
import { promisify } from 'node:util';
import { CcidError, openReader } from '../../../lib';
import { replay } from '../../../lib/capture';
import { Names } from '../../../lib/pcsc/names';
import pcsclite from '../../../lib/pcsc/pcsclite';
import { simulate, simulateCard } from '../../../lib/simulator';
import { model } from '../../simulator/support';
import { bytes, throwsCode } from '../../support/assertions';
import { dist } from '../../support/built';
import {
  closeAll,
  connected,
  DIRECT,
  EXCLUSIVE,
  failed,
  open,
  queueOf,
  start,
  T1,
} from './support';

const NO_ATR = Buffer.alloc(0);

/** Resolves to the message of the process warning that `action` causes, which is not printed. */
async function warningOf(action) {
  const { emitWarning } = process;
  try {
    return await new Promise((resolve) => {
      process.emitWarning = resolve;
      action();
    });
  } finally {
    process.emitWarning = emitWarning;
  }
}

describe('pcsclite: status', () => {
  afterEach(closeAll);

  it('reports a card that is in, with its ATR, and sets `state` only afterwards', async () => {
    const card = simulateCard({ atr: '3B 00' });
    const [reader] = await once(start({ devices: [simulate('acr83', { card })] }), 'reader');
    const seen = await new Promise((resolve) => {
      reader.on('status', (status) => resolve({ ...status, was: reader.state }));
    });
    expect(seen).to.deep.equal({ state: 0x22, atr: bytes('3B 00'), was: 0 });
    expect(reader.state).to.equal(0x22);
  });

  it('counts insertions and removals, and flags a mute card', async () => {
    const { device, first, status, call } = await open(simulate('acr83', { card: null }));
    expect(first).to.deep.equal({ state: 0x12, atr: NO_ATR });
    device.insert(simulateCard({ voltages: [] }));
    expect(await status()).to.deep.equal({ state: 0x10222, atr: NO_ATR });
    failed(await call('connect'), 0x80100067, 'CARD_MUTE');
    device.remove();
    expect(await status()).to.deep.equal({ state: 0x20012, atr: NO_ATR });
  });

  it('reports a quick swap as empty and then present, with the connection in the flags', async () => {
    for (const [share_mode, states] of [
      [DIRECT, [0x10012, 0x20122]],
      [EXCLUSIVE, [0x10092, 0x200a2]],
    ]) {
      const { device, status } = await connected({}, { share_mode });
      device.remove();
      device.insert();
      expect([(await status()).state, (await status()).state]).to.deep.equal(states);
    }
  });

  it('says nothing of a card that leaves before it is powered', async () => {
    const { device, status } = await open(simulate('acr83', { card: null }));
    const second = simulateCard({ atr: '3B 00' });
    const pull = ([type]) => {
      if (type !== 0x62) return;
      device.off('command', pull).remove();
      setImmediate(() => device.insert(second));
    };
    device.on('command', pull).insert();
    expect(await status()).to.deep.equal({ state: 0x10022, atr: bytes('3B 00') });
  });

  it("emits `error` for a failure to power the card that is not the card's", async () => {
    const { device, reader, status } = await open(simulate('acr83', { card: null }));
    const error = queueOf(reader, 'error');
    const write = device.write.bind(device);
    device.write = (endpoint, data) =>
      data[0] === 0x62
        ? Promise.reject(new CcidError('REPLAY_MISMATCH', 'Not so.'))
        : write(endpoint, data);
    device.insert();
    expect((await status()).state).to.equal(0x10222);
    expect((await error()).message).to.equal('SCardGetStatusChange error: Not so.(0x80100016)');
  });

  it('calls get_status back now and at each change', async () => {
    const { device, reader, first, status } = await open();
    const calls = [];
    await new Promise((resolve) => reader.get_status((...all) => resolve(calls.push(all))));
    device.remove();
    await status();
    expect(calls).to.deep.equal([
      [undefined, 0x22, first.atr],
      [undefined, 0x10012, NO_ATR],
    ]);
  });
});

describe('pcsclite: readers', () => {
  afterEach(closeAll);

  it('lists a reader from `reader` until `end`, and again when it is plugged back in', async () => {
    const device = simulate('acr83', { serial: 'A1' });
    const pcsc = start({ devices: [device] });
    const next = queueOf(pcsc, 'reader');
    expect(pcsc.readers).to.deep.equal({});
    const reader = await next();
    expect(pcsc.readers).to.have.keys('ACS ACR83U (A1) 00 00');
    expect(pcsc.readers[reader.name]).to.equal(reader);
    device.unplug();
    await once(reader, 'end');
    expect(pcsc.readers).to.deep.equal({});
    device.plug();
    expect((await next()).name).to.equal(reader.name);
  });

  it('numbers readers that are alike, and slots', async () => {
    const twin = { ...model({ slots: 2 }), manufacturer: 'Acme', product: 'Twin' };
    const devices = [simulate(), simulate(), simulate(twin, { serial: 'x\n' })];
    const next = queueOf(start({ devices }), 'reader');
    const names = [await next(), await next(), await next(), await next()].map(({ name }) => name);
    expect(names).to.have.members([
      'ACS ACR83U 00 00',
      'ACS ACR83U 01 00',
      'Acme Twin (x?) 00 00',
      'Acme Twin (x?) 00 01',
    ]);
  });

  it("gives a device's slots one number, in whatever order they open", () => {
    const names = new Names();
    const take = ([path, slot]) => names.take({ name: 'Twin', path, slot });
    expect(
      [
        ['1-1', 0],
        ['1-2', 0],
        ['1-2', 1],
        ['1-1', 1],
      ].map(take),
    ).to.deep.equal(['Twin 00 00', 'Twin 01 00', 'Twin 01 01', 'Twin 00 01']);
  });

  it('lets calls finish on close, then ends once, reports nothing more and frees the device', async () => {
    const { device, reader, status, call, send } = await connected();
    const end = queueOf(reader, 'end');
    const reply = send('00 20 00 80');
    reader.close();
    reader.close();
    expect(await reply).to.equal('63C3');
    device.remove();
    await end();
    failed(await call('transmit', bytes('00 20 00 80'), 2, T1), 0x80100003, 'READER_CLOSED');
    expect(await call('disconnect')).to.deep.equal([null]);
    expect([end.items, status.items]).to.deep.equal([[], []]);
    await (await openReader({ device })).close();
  });

  it('ends a PIN entry on close, and holds up no context with other devices', async () => {
    const [device, slow] = [simulate(), simulate()];
    const [pad, other] = [await open(device), await open(slow)];
    await Promise.all([pad.call('connect'), other.call('connect')]);
    const structure = Buffer.from(
      `0000820800080602010904000000000d0000000020008008${'ff'.repeat(8)}`,
      'hex',
    );
    const entry = pad.call('control', structure, 0x42330006, 2);
    await once(device, 'keypad');
    pad.pcsc.close();
    expect((await entry)[0].cause.code).to.equal('ABORTED');

    slow.inject({ type: 'slow-reply', ms: 300, on: 'XfrBlock' });
    const answer = other.send('0084000008').then(() => 'the slow call');
    other.pcsc.close();
    const opened = once(start({ devices: [simulate()] }), 'reader').then(() => 'the new context');
    expect(await Promise.race([answer, opened])).to.equal('the new context');
  });

  it('hands a reader over to a context that starts right after close', async () => {
    const { pcsc, device, reader } = await connected();
    const ended = once(reader, 'end');
    pcsc.close();
    expect((await open(device)).first.state).to.equal(0x22);
    await ended;
  });

  it('touches no reader if closed at once', async () => {
    const device = simulate();
    const commands = queueOf(device, 'command');
    start({ devices: [device] }).close();
    await open();
    await tick();
    expect(commands.items).to.deep.equal([]);
  });

  it('reports a reader that is busy, with the remedy, and takes it once it is free', async () => {
    const { pcsc: holder, device } = await open();
    const pcsc = start({ devices: [device] });
    const error = failed(await once(pcsc, 'error'), 0x8010000b, 'READER_BUSY');
    expect(error.message).to.equal(`SCardListReaders error: ${error.cause.message}(0x8010000b)`);
    holder.close();
    expect((await once(pcsc, 'reader'))[0].name).to.equal('ACS ACR83U 00 00');
  });

  it('only warns if nobody listens, or if the reader is one that it cannot drive', async () => {
    const { device } = await open();
    expect(await warningOf(() => start({ devices: [device] }))).to.match(/\(0x8010000b\)$/);
    const devices = [simulate({ ...model(), interfaceProtocol: 2 })];
    expect(await warningOf(() => start({ devices }).on('error', expect.fail))).to.match(/ICCD/);
  });
});

describe('pcsclite: devices', () => {
  afterEach(closeAll);

  it('takes the defaults when called with no arguments, and options over them', async () => {
    pcsclite.setDefaults({
      devices: ['A', 'B'].map((serial) => simulate('acr83', { serial })),
      serial: 'A',
    });
    expect((await once(start(), 'reader'))[0].name).to.equal('ACS ACR83U (A) 00 00');
    expect((await once(start({ signal: undefined, serial: 'B' }), 'reader'))[0].name).to.equal(
      'ACS ACR83U (B) 00 00',
    );
  });

  it('refuses bad options at once', () => {
    const { signal } = new AbortController();
    const pending = Promise.resolve(simulate());
    for (const options of [
      null,
      { device: simulate() },
      { devices: null },
      { devices: [pending] },
      { signal },
    ]) {
      throwsCode(() => pcsclite(options), 'INVALID_ARGUMENT');
      throwsCode(() => pcsclite.setDefaults(options), 'INVALID_ARGUMENT');
    }
  });

  for (const mode of ['messages', 'apdus']) {
    it(`replays the driver's own recording by ${mode}, and fails another command`, async () => {
      const folder = mkdtempSync(path.join(tmpdir(), 'usb-ccid-pcsclite-'));
      const file = path.join(folder, 'challenge.pcapng');
      try {
        const recorded = await openReader({ device: simulate(), record: file });
        const { data } = await (await recorded.connect()).transmit('00 84 00 00 08');
        await recorded.close();

        const device = await replay(file, { mode });
        const { pcsc, reader, call, send } = await open(device);
        await call('connect');
        expect(await send('00 84 00 00 08')).to.equal(`${data.toString('hex').toUpperCase()}9000`);
        pcsc.close();
        await once(reader, 'end');
        device.assertUsedUp();

        const other = await open(await replay(file, { mode }));
        await other.call('connect');
        failed(
          await other.call('transmit', bytes('00 84 00 00 04'), 6, T1),
          0x80100016,
          'REPLAY_MISMATCH',
        );
      } finally {
        rmSync(folder, { recursive: true });
      }
    });
  }

  it('makes what a callback throws an uncaught exception, goes on, and exits after close', async function () {
    this.timeout(60_000);
    const script = `
      const pcsc = require('./lib/pcsc/pcsclite')({ devices: [require('./lib/simulator').simulate()] });
      process.on('uncaughtException', ({ message }, origin) => console.log(origin, message));
      pcsc.on('reader', (reader) => {
        reader.on('end', () => console.log('end'));
        reader.connect(() => {
          reader.disconnect(() => pcsc.close());
          throw new Error('mine');
        });
      });`;
    const { stdout } = await promisify(execFile)(process.execPath, ['-e', script], {
      cwd: dist(),
      timeout: 50_000,
    });
    expect(stdout).to.equal('uncaughtException mine\nend\n');
  });
});
