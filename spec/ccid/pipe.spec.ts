import { once } from 'node:events';
import { expect } from 'chai';
import { MAX_TIME_EXTENSIONS } from '../../lib/ccid/reply-matcher';
import { CcidError, openReader } from '../../lib/index';
import { simulate } from '../../lib/simulator/index';
import { bytes, rejectsCode } from '../support/assertions';
import {
  CHALLENGE,
  descriptor,
  echo,
  EVERY_MODE,
  overriding,
  reply,
  scripted,
  sleep,
  useReaders,
} from '../support/readers';

const XFR_BLOCK = 0x6f;
const COMMAND = '0001020340' + 'ab'.repeat(64) + '00';

describe('the command pipe', () => {
  const { open, connect, keep } = useReaders();
  const onCommand = (reads) => ({
    wrap: scripted((m) => (m[0] === XFR_BLOCK && m[11] === 0x84 ? reads : undefined)),
  });

  for (const type of [
    'stale-reply',
    'empty-packet',
    'split-reply',
    'padded-reply',
    'time-extension',
  ]) {
    it(`sees through ${type} on every message, across a wrap of bSeq`, async () => {
      const { device, reader, apdus } = await open('acr83-tpdu', { application: echo });
      device.inject({ type, times: Infinity });
      const card = await reader.connect();
      for (let i = 0; i < 260; i++)
        expect((await card.transmit(COMMAND)).data).to.deep.equal(bytes(COMMAND));
      expect(apdus).to.have.length(260);
    });
  }

  for (const { model, protocol } of EVERY_MODE) {
    for (const fault of [
      { type: 'lost-reply' },
      { type: 'short-reply' },
      { type: 'slow-reply', ms: 80 },
      { type: 'stall' },
    ]) {
      it(`${model} ${protocol}: after ${fault.type} the outcome is unknown, and the next command works`, async () => {
        const { device, card, apdus } = await connect(model, { protocol });
        device.inject({ ...fault, on: 'XfrBlock' });
        const error = await rejectsCode(
          card.transmit('00b0000080', { timeoutMs: 30 }),
          'OUTCOME_UNKNOWN',
        );
        expect(error.mayHaveRun).to.equal(true);
        expect(error.cause.code).to.equal(fault.type === 'stall' ? 'USB_ERROR' : 'TIMEOUT');
        expect((await card.transmit(CHALLENGE)).data).to.have.length(8);
        expect(apdus.filter((apdu) => apdu.startsWith('00b0')).length).to.be.at.most(1);
      });
    }
  }

  it('recovers from a stalled write', async () => {
    const { device, card } = await connect();
    device.inject({ type: 'stall', endpoint: 'out' });
    await rejectsCode(card.transmit(CHALLENGE), 'OUTCOME_UNKNOWN');
    expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);
  });

  it('times out by itself, as the ATR says', async () => {
    const { device, card } = await connect('acr83-tpdu', { atr: '3b808121 00 20' });
    device.inject({ type: 'lost-reply', on: 'XfrBlock' });
    await rejectsCode(
      card.transmit(CHALLENGE),
      'OUTCOME_UNKNOWN',
      /did not answer PC_to_RDR_XfrBlock in \d+ ms: it sent nothing/,
    );
    expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);
  });

  it("lets the caller's limit outlast the ATR's", async () => {
    const { device, card } = await connect('acr83-tpdu', { atr: '3b808121 00 20' });
    device.inject({ type: 'slow-reply', ms: 2100, on: 'XfrBlock' });
    expect((await card.transmit(CHALLENGE, { timeoutMs: 8000 })).sw).to.equal(0x9000);
  });

  it('posts the read before the write has finished', async () => {
    const order = [];
    const wrap = (device) =>
      overriding(device, {
        write: async (...args) => (await sleep(1), order.push('written'), device.write(...args)),
        read: (...args) => (order.push('read'), device.read(...args)),
      });
    const { card } = await connect({ descriptor: descriptor() }, {}, { wrap });
    order.length = 0;
    await card.transmit(CHALLENGE);
    expect(order).to.deep.equal(['read', 'written']);
  });

  it('aborts by control request and bulk message with the same bSeq', async () => {
    const setups = [];
    const wrap = (device) =>
      overriding(device, { control: (setup) => (setups.push(setup), device.control(setup)) });
    const { device, card, chip, sent } = await connect('acr83', {}, { wrap });
    device.inject({ type: 'lost-reply' });
    const stopper = new AbortController();
    const arrived = once(chip, 'apdu');
    const pending = card.transmit(CHALLENGE, { signal: stopper.signal });
    await arrived;
    stopper.abort('enough');
    const error = await rejectsCode(pending, 'ABORTED');
    expect(error).to.include({ mayHaveRun: true });
    await card.transmit(CHALLENGE);
    const abort = sent.find((m) => m[0] === 0x72);
    expect(setups).to.deep.equal([
      { bmRequestType: 0x21, bRequest: 1, wValue: abort[6] << 8, wIndex: 0, wLength: 0 },
    ]);
  });

  it('notices an abort that comes while the command is being written', async () => {
    const { device, card } = await connect();
    const stopper = new AbortController();
    device.on('command', (message) => message[0] === 0x69 && stopper.abort());
    await rejectsCode(
      card.verifyPin({ format: 'piv', reference: 0x80, signal: stopper.signal }),
      'ABORTED',
    );
  });

  it('is not disturbed by a logger that throws', async () => {
    const fail = () => expect.fail('the disk is full');
    const { card } = await connect('acr83-tpdu', {}, { logger: { trace: fail, debug: fail } });
    expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);
  });

  it('recovers where the reader has no Abort', async () => {
    const wrap = (device) =>
      overriding(device, { control: () => Promise.reject(new CcidError('USB_ERROR', 'stall')) });
    const { device, card, payloads } = await connect('acr83', {}, { wrap });
    device.inject({ type: 'slow-reply', ms: 150 });
    await rejectsCode(card.transmit('00b0000001', { timeoutMs: 10 }), 'OUTCOME_UNKNOWN');
    expect((await card.transmit(CHALLENGE)).data).to.have.length(8);
    expect(payloads(0x72)).to.deep.equal([]);
  });

  it('never sends a message over dwMaxCCIDMessageLength', async () => {
    const { reader, sent } = await open();
    const before = sent.length;
    await rejectsCode(reader.escape(Buffer.alloc(262)), 'NOT_SUPPORTED', /at most 261 bytes/);
    expect(sent.slice(before).filter((m) => m[0] === 0x6b)).to.deep.equal([]);
  });

  it('finds its reply behind a stale one in the same transfer', async () => {
    const { card } = await connect(
      'acr83',
      {},
      onCommand(['8002000000 00f0 000000 6f00' + reply('80', '9000')]),
    );
    expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);
  });

  it('takes a header that comes in pieces', async () => {
    const { card } = await connect('acr83', {}, onCommand(['800200', '000000SS00', '00009000']));
    expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);
  });

  for (const [name, reads, message] of [
    ['endless empty reads', Array(100).fill(''), /stale or empty/],
    ['endless stale replies', Array(100).fill('8000000000 00f0 000000'), /stale or empty/],
    ['absurd lengths', Array(100).fill('80ffffffff 00SS 000000'), /stale or empty/],
    [
      'a reply of another type',
      [reply('83', '9000')],
      /RDR_to_PC_Escape in place of RDR_to_PC_DataBlock/,
    ],
    [
      'endless time extensions',
      Array(MAX_TIME_EXTENSIONS + 1).fill(reply('80', '', '800100')),
      /more time/,
    ],
  ]) {
    it(`gives up on ${name}`, async () => {
      const { card } = await connect('acr83', {}, onCommand(reads));
      await rejectsCode(card.transmit(CHALLENGE), 'OUTCOME_UNKNOWN', message);
      expect((await card.transmit('00b0000001')).sw).to.equal(0x9000);
    });
  }

  it('tells a refusal, which cannot have run, from a failure, which may have', async () => {
    const { device, card } = await connect();
    device.inject({ type: 'slot-error', bError: 0x0a });
    expect(await rejectsCode(card.transmit(CHALLENGE), 'READER_ERROR', /offset 10/)).to.include({
      mayHaveRun: false,
      bError: 0x0a,
    });
    device.inject({ type: 'slot-error', bError: 0x00 });
    await rejectsCode(card.transmit(CHALLENGE), 'OUTCOME_UNKNOWN');
    device.inject({ type: 'slot-error', bError: 0xfb });
    expect(await rejectsCode(card.transmit(CHALLENGE), 'OUTCOME_UNKNOWN', /HW_ERROR/)).to.include({
      mayHaveRun: true,
      bError: 0xfb,
    });
  });

  it('opens a reader that a killed process left in the middle of PIN entry', async () => {
    const device = simulate();
    await device.claim(0);
    for (const message of [
      '62000000000000010000',
      '691c0000000001000000 000089470 40c04020109040000000000200002082cffffffffffffff',
    ]) {
      await device.write(1, bytes(message));
      await sleep(5);
    }
    expect(device.lcd[0]).to.match(/PIN/);
    await device.release(0);
    const card = await keep(await openReader({ device })).connect();
    expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);
  });

  it('gives up on a reader that stays silent, and frees it', async () => {
    const device = simulate({ descriptor: descriptor() });
    device.inject({ type: 'lost-reply', times: Infinity });
    await rejectsCode(openReader({ device }), 'TIMEOUT', /unplug the reader/);
    device.clearFaults();
    expect(await keep(await openReader({ device })).status()).to.equal('inactive');
  }).timeout(20_000);
});
