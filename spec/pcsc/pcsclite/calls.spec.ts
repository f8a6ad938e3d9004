import { expect } from 'chai';
import { once } from 'node:events';
import { simulate, simulateCard } from '../../../lib/simulator';
import { model, withTck } from '../../simulator/support';
import { bytes, throwsCode } from '../../support/assertions';
import { reply, scripted } from '../../support/readers';
import {
  closeAll,
  connected,
  DIRECT,
  EJECT,
  EXCLUSIVE,
  failed,
  LEAVE,
  open,
  RAW,
  RESET,
  SHARED,
  T0,
  T1,
  UNPOWER,
} from './support';

const NOTHING = Buffer.alloc(0);
const VERIFY = '00 20 00 80 06 313233343536';
const IS_VERIFIED = '00 20 00 80';
const FIRMWARE = 0x4200081e;
const VERIFY_PIN_DIRECT = 0x42330006;
const PIN_STRUCTURE = bytes(
  `00 00 82 08 00 0804 02 01 0904 00 000000 0D000000 00200080 08 ${'FF'.repeat(8)}`,
);
const BOTH_PROTOCOLS = withTck('3B 80 80 01');

const empty = () => open(simulate('acr83', { card: null }));
const withCard = (options) => open(simulate('acr83', { card: simulateCard(options) }));

describe('pcsclite: connect', () => {
  afterEach(closeAll);

  it("gives the card's protocol, and nothing, at once, the second time", async () => {
    const { reader, call } = await withCard({ protocol: 'T=0' });
    expect(reader.connected).to.equal(false);
    expect(await call('connect')).to.deep.equal([null, T0]);
    expect(reader.connected).to.equal(true);
    let again;
    reader.connect((...all) => (again = all));
    expect(again).to.deep.equal([]);
  });

  it("fails on an empty slot with pcsclite's message, the code and the cause", async () => {
    const { reader, call } = await empty();
    const error = failed(await call('connect', undefined), 0x8010000c, 'NO_CARD');
    expect(error.message).to.equal('SCardConnect error: No smart card inserted.(0x8010000c)');
    expect(reader.connected).to.equal(false);
  });

  it('refuses share modes and protocols that make no sense', async () => {
    const { call } = await open();
    failed(await call('connect', { share_mode: 9 }), 0x80100011);
    failed(await call('connect', { protocol: 'T=1' }), 0x80100004);
    for (const protocol of [0, RAW, T0]) failed(await call('connect', { protocol }), 0x8010000f);
  });

  it('lets overlapping connects share the card, unless one is exclusive', async () => {
    const { call } = await open();
    const [first, second, third] = await Promise.all(
      [SHARED, SHARED, EXCLUSIVE].map((share_mode) => call('connect', { share_mode })),
    );
    expect([first, second]).to.deep.equal([
      [null, T1],
      [null, T1],
    ]);
    failed(third, 0x8010000b);
  });

  it('runs a card in the protocol asked for, which then holds until a reset', async () => {
    const { call, send } = await withCard({ atr: BOTH_PROTOCOLS });
    expect(await call('connect', { protocol: T0 })).to.deep.equal([null, T0]);
    expect(await send(VERIFY, T0)).to.equal('9000');
    await call('disconnect', LEAVE);
    failed(await call('connect', { protocol: T1 }), 0x8010000f);
    expect(await call('connect')).to.deep.equal([null, T0]);
    await call('disconnect', RESET);
    expect(await call('connect', { protocol: T1 })).to.deep.equal([null, T1]);
  });

  it('reports a mismatch if the card offers the protocol and the reader does not', async () => {
    const { descriptor } = model();
    descriptor.writeUInt32LE(T0, 6);
    const card = simulateCard({ atr: BOTH_PROTOCOLS });
    const { call } = await open(simulate({ descriptor }, { card }));
    failed(await call('connect', { protocol: T1 }), 0x8010000f);
    expect(await call('connect')).to.deep.equal([null, T0]);
  });

  it('connects directly to an empty slot, and reaches a card that comes later', async () => {
    const { device, status, call, send } = await empty();
    expect(await call('connect', { share_mode: DIRECT })).to.deep.equal([null, 0]);
    expect(await call('control', NOTHING, FIRMWARE, 6)).to.deep.equal([
      null,
      bytes('000046000000'),
    ]);
    failed(await call('transmit', bytes(IS_VERIFIED), 2, 0), 0x8010000c, 'NO_CARD');
    device.insert();
    await status();
    expect(await send(IS_VERIFIED, 0)).to.equal('63C3');
  });

  it('gives a direct connection the protocol that an earlier one fixed', async () => {
    const { call } = await connected();
    await call('disconnect', LEAVE);
    expect(await call('connect', { share_mode: DIRECT })).to.deep.equal([null, T1]);
  });
});

describe('pcsclite: transmit and control', () => {
  afterEach(closeAll);

  it('fail at once when not connected', async () => {
    const { reader } = await open();
    const results = [];
    reader.transmit(bytes(VERIFY), 2, T1, (...all) => results.push(all));
    reader.control(NOTHING, FIRMWARE, 6, (...all) => results.push(all));
    expect(results.map((each) => failed(each, 0x80100003).message)).to.deep.equal(
      Array(2).fill('Card Reader not connected'),
    );
  });

  it('leave 61xx to the caller', async () => {
    const { send, apdus } = await connected({ protocol: 'T=0', application: () => '0102 9000' });
    expect(await send('00 A4 04 00 01 AA 00', T0)).to.equal('6102');
    expect(await send('00 C0 00 00 02', T0)).to.equal('01029000');
    expect(apdus).to.have.length(1);
  });

  it('pass pseudo-APDUs as they are, in order, though the caller reuses its buffer', async () => {
    const { call, apdus } = await connected({ application: (apdu) => Buffer.of(apdu[3], 0x90, 0) });
    const command = new Uint8Array(bytes('FF B0 00 00 01'));
    const replies = [0, 1, 2].map((block) => call('transmit', command.fill(block, 3, 4), 3, T1));
    expect(await Promise.all(replies)).to.deep.equal(
      [0, 1, 2].map((n) => [null, Buffer.of(n, 0x90, 0)]),
    );
    expect(apdus).to.deep.equal(['ffb0000001', 'ffb0000101', 'ffb0000201']);
  });

  it('leave it to the reader to judge a command that ISO 7816 would not allow', async () => {
    const { device, call } = await connected();
    const oldAuthenticate = bytes('FF 88 00 04 60 00');
    const [[message]] = await Promise.all([
      once(device, 'command'),
      call('transmit', oldAuthenticate, 2, T1),
    ]);
    expect(message.subarray(10)).to.deep.equal(oldAuthenticate);
  });

  it('refuse a reply over maxLength, saying that the command ran', async () => {
    const { call, apdus } = await connected();
    const error = failed(await call('transmit', bytes('00 84 00 00 08'), 9, T1), 0x80100008);
    expect(error.message).to.equal('SCardTransmit error: Insufficient buffer.(0x80100008)');
    expect(error.cause.mayHaveRun).to.equal(true);
    expect(apdus).to.have.length(1);
    failed(await call('control', NOTHING, FIRMWARE, 5), 0x80100008);
  });

  it('take the active protocol or RAW, and send nothing otherwise', async () => {
    const { call, send, apdus } = await connected();
    failed(await call('transmit', bytes(VERIFY), 2, T0), 0x8010000f);
    expect(apdus).to.deep.equal([]);
    expect(await send(VERIFY, RAW)).to.equal('9000');
  });

  it('report bad arguments through the callback, and throw only for want of one', async () => {
    const { reader, call, apdus } = await connected();
    const why = async (...args) => failed(await call(...args), 0x80100004).cause.message;
    expect(await why('transmit', VERIFY, 2, T1)).to.equal('data must be a Buffer');
    expect(await why('transmit', bytes(VERIFY), -1, T1)).to.match(/^maxLength must/);
    expect(await why('transmit', bytes(VERIFY), 2, undefined)).to.match(/^protocol must/);
    expect(await why('control', NOTHING, 1.5, 2)).to.match(/control code must/);
    failed(await call('transmit', NOTHING, 2, T1), 0x80100004, 'INVALID_APDU');
    expect(apdus).to.deep.equal([]);
    for (const method of ['connect', 'disconnect', 'transmit', 'control', 'get_status'])
      throwsCode(() => reader[method](), 'INVALID_ARGUMENT', /must be a callback/);
  });

  it('send a command once, and say so when its outcome is unknown', async () => {
    const { device, call, apdus } = await connected();
    device.inject({ type: 'parity-error' });
    const error = failed(
      await call('transmit', bytes(VERIFY), 2, T1),
      0x80100016,
      'OUTCOME_UNKNOWN',
    );
    expect(error.cause.mayHaveRun).to.equal(true);
    expect(apdus).to.have.length(1);
  });

  it('keep what a simulated card throws', async () => {
    const thrown = new Error('unexpected command');
    const { call } = await connected({ application: () => Promise.reject(thrown) });
    const error = failed(
      await call('transmit', bytes(VERIFY), 2, T1),
      0x80100016,
      'OUTCOME_UNKNOWN',
    );
    expect(error.cause.cause).to.equal(thrown);
  });

  it('send IOCTL_CCID_ESCAPE as an Escape command, and refuse an unknown code', async () => {
    const { reader, call } = await open(
      simulate({ ...model(), escape: (data) => Buffer.from(data).reverse() }),
    );
    await call('connect', { share_mode: DIRECT });
    expect(await call('control', bytes('0102'), reader.IOCTL_CCID_ESCAPE, 2)).to.deep.equal([
      null,
      bytes('0201'),
    ]);
    failed(
      await call('control', NOTHING, reader.SCARD_CTL_CODE(99), 2),
      0x8010001f,
      'NOT_SUPPORTED',
    );
  });

  it('verify a PIN on the pad', async () => {
    const { device, call } = await connected();
    device.keypad.press('123456', 'enter');
    expect(await call('control', PIN_STRUCTURE, VERIFY_PIN_DIRECT, 2)).to.deep.equal([
      null,
      bytes('9000'),
    ]);
  });

  it('let nothing that was meant for one card reach the next', async () => {
    const { device, status, call } = await connected();
    const seen = [];
    const next = simulateCard().on('apdu', (apdu) => seen.push(apdu));
    device.remove();
    await status();
    device.insert(next);
    await status();
    next.on('reset', () => seen.push('reset'));
    device.keypad.press('123456', 'enter');
    failed(await call('transmit', bytes(VERIFY), 2, T1), 0x80100069, 'CARD_REMOVED');
    failed(await call('control', PIN_STRUCTURE, VERIFY_PIN_DIRECT, 2), 0x80100069, 'CARD_REMOVED');
    expect((await call('control', NOTHING, FIRMWARE, 6))[0]).to.equal(null);
    expect(await call('disconnect', RESET)).to.deep.equal([null]);
    expect(seen).to.deep.equal([]);
  });

  it('fail a PIN entry when the reader is unplugged, before `end`', async () => {
    const { device, reader, call } = await connected();
    const order = [];
    const ended = once(reader, 'end').then(() => order.push('end'));
    device.once('keypad', () => device.unplug());
    failed(
      await call('control', PIN_STRUCTURE, VERIFY_PIN_DIRECT, 2),
      0x80100017,
      'READER_REMOVED',
    );
    order.push('callback');
    await ended;
    expect(order).to.deep.equal(['callback', 'end']);
  });

  it('fail when they come after a disconnect that is still under way', async () => {
    const { call, apdus } = await connected();
    void call('disconnect');
    failed(await call('transmit', bytes(VERIFY), 2, T1), 0x80100003);
    expect(apdus).to.deep.equal([]);
  });
});

describe('pcsclite: disconnect', () => {
  afterEach(closeAll);

  for (const [name, args, answer] of [
    ['LEAVE keeps', [LEAVE], '9000'],
    ['EJECT keeps', [EJECT], '9000'],
    ['RESET forgets', [RESET], '63C3'],
    ['UNPOWER forgets', [UNPOWER], '63C3'],
    ['the default forgets', [], '63C3'],
  ]) {
    it(`${name} a verified PIN, with no status event`, async () => {
      const { reader, status, call, send } = await connected();
      await send(VERIFY);
      expect(await call('disconnect', ...args)).to.deep.equal([null]);
      expect(reader.connected).to.equal(false);
      expect(await call('disconnect')).to.deep.equal([]);
      await call('connect');
      expect(await send(IS_VERIFIED)).to.equal(answer);
      expect(status.items).to.deep.equal([]);
    });
  }

  it('succeeds after the card or the reader has gone', async () => {
    for (const disposition of [LEAVE, RESET, UNPOWER]) {
      for (const action of ['remove', 'unplug']) {
        const { device, call } = await connected();
        device[action]();
        expect(await call('disconnect', disposition), action).to.deep.equal([null]);
      }
    }
  });

  it('stays connected after a bad disposition, or a power-off that fails', async () => {
    const { device, reader, call } = await connected();
    failed(await call('disconnect', 4), 0x80100011);
    device.inject({ type: 'slot-error', on: 'IccPowerOff', bError: 0xfb });
    failed(await call('disconnect'), 0x80100016, 'READER_ERROR');
    expect(reader.connected).to.equal(true);
  });

  it('gives no later connection the PIN that a failed power-off left verified', async () => {
    const { device, call, send } = await connected();
    await send(VERIFY);
    device.inject({ type: 'slot-error', on: 'IccPowerOff', bError: 0xfb });
    await call('disconnect');
    expect(await call('disconnect')).to.deep.equal([null]);
    await call('connect');
    expect(await send(IS_VERIFIED)).to.equal('63C3');
  });
});

describe('pcsclite: a native DESFire command', () => {
  afterEach(closeAll);

  it('gets its answer of one byte', async () => {
    const wrap = scripted(([type]) => (type === 0x6f ? [reply('80', 'ae')] : undefined));
    const { call, send } = await open(wrap(simulate('acr83')));
    await call('connect', { share_mode: SHARED });
    expect(await send('5a000000')).to.equal('AE');
  });
});
