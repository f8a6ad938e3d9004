/** Public bug reports against other drivers. Each test is the report's trigger, and its whole kind. */
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mock } from 'node:test';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { CcidError, listReaders, openReader, watchReaders } from '../../lib/index';
import { MAX_GET_RESPONSES } from '../../lib/iso7816/follow-up';
import { simulate, simulateCard } from '../../lib/simulator/index';
import { bytes, rejectsCode } from '../support/assertions';
import { dist } from '../support/built';
import {
  atrWithTck,
  CHALLENGE,
  descriptor,
  EVERY_MODE,
  eventsOf,
  overriding,
  PIV,
  reply,
  scripted,
  sleep,
  until,
  useReaders,
  withInterruptPipe,
} from '../support/readers';

const APDU_LEVEL = { dwFeatures: 0x2047a };
const OPENPGP = { format: 'openpgp', reference: 0x81 };

describe('field reports', () => {
  const { open, connect, keep } = useReaders();
  const model = (fields = {}, vendorId?, productId?) => ({
    descriptor: descriptor(fields),
    vendorId,
    productId,
    escape: () => '',
  });
  const answering = (type, ...reads) => ({
    wrap: scripted((m) => (m[0] === type ? reads : undefined)),
  });
  const apduReader = (...reads) => connect(model(APDU_LEVEL), {}, answering(0x6f, ...reads));

  it("the ACR83's descriptor misleads, depending on firmware", async () => {
    const levels = [(await open('acr83')).reader, (await open('acr83-tpdu')).reader].map(
      (reader) => [reader.info.descriptor.level, reader.level],
    );
    expect(levels).to.deep.equal([
      ['tpdu', 'short-apdu'],
      ['tpdu', 'tpdu'],
    ]);
  });

  it('bError FFh means a bad PIN structure only for Secure, and is never a status word', async () => {
    const { device, card } = await connect();
    device.inject(
      { type: 'slot-error', bError: 0xff, on: 'XfrBlock' },
      { type: 'slot-error', bError: 0xff, on: 'Secure' },
    );
    await rejectsCode(card.transmit('8014000008'), 'OUTCOME_UNKNOWN', /CMD_ABORTED/);
    await rejectsCode(card.verifyPin(PIV), 'INVALID_PIN_FORMAT', /bError FFh/);
  });

  it('an ACR83 verify that cannot work names the field', async () => {
    await rejectsCode(
      (await connect()).card.verifyPin(OPENPGP),
      'INVALID_PIN_FORMAT',
      /^bmPINBlockString/,
    );
  });

  it('a refused byte offset is named, and known limits are kept to', async () => {
    const { device, card, payloads } = await connect(model(APDU_LEVEL, 0x08e6, 0x34c2));
    for (const [enter, bError, field] of [
      ['verifyPin', 0x11, 'bEntryValidationCondition'],
      ['verifyPin', 16, 'wPINMaxExtraDigit'],
      ['verifyPin', 29, 'abPINApdu'],
      ['changePin', 19, 'bConfirmPIN'],
      ['changePin', 26, 'bMsgIndex3'],
    ]) {
      device.inject({ type: 'slot-error', bError, on: 'Secure' });
      await rejectsCode(
        card[enter]({ ...PIV, endOn: ['max-length', 'enter'] }),
        'INVALID_PIN_FORMAT',
        new RegExp(`structure's ${field} `),
      );
    }
    expect(bytes(payloads(0x69)[0])[7]).to.equal(0x02);
  });

  it('a maximum of 16 digits is avoided, or refused outright', async () => {
    const { device, card, payloads } = await connect(model(APDU_LEVEL, 0x0c4b, 0x0500));
    await rejectsCode(
      card.verifyPin({ ...OPENPGP, maxLength: 16 }),
      'INVALID_PIN_FORMAT',
      /to 15 digits/,
    );
    device.keypad.press('cancel');
    await card.verifyPin(OPENPGP);
    expect(bytes(payloads(0x69)[0])[5]).to.equal(15);
  });

  it('a trailing Lc is chosen by reader', async () => {
    for (const [ids, expected] of [
      [[0x04e6, 0xe003], '00200081'],
      [[0x046a, 0x003e], '0020008100'],
    ]) {
      const { device, card, payloads } = await connect(model(APDU_LEVEL, ...ids));
      device.keypad.press('cancel', 'cancel');
      for (const template of ['00200081', '0020008100'])
        await card.verifyPin({ format: { template, encoding: 'ascii' } });
      expect(payloads(0x69).map((hex) => hex.slice(30))).to.deep.equal([expected, expected]);
    }
  });

  it('SCM pads get their escape before every entry', async () => {
    const { device, card, sent } = await connect(model({}, 0x04e6, 0xe003));
    device.keypad.press('123456', 'enter', '123456', 'enter');
    expect([
      (await card.verifyPin(OPENPGP)).status,
      (await card.verifyPin(OPENPGP)).status,
    ]).to.deep.equal(['ok', 'ok']);
    expect(
      sent
        .filter((m) => m[0] === 0x6b || m[0] === 0x69)
        .map((m) => (m[0] === 0x6b ? m.toString('hex', 10) : 'secure')),
    ).to.deep.equal(['800200', 'secure', '800200', 'secure']);
  });

  it("cancel, timeout and a pad's firewall are not a wrong PIN", async () => {
    for (const [answer, status] of [
      [reply('80', '', '40ef00'), 'cancelled'],
      [reply('80', '', '40f000'), 'timeout'],
      [reply('80', '6404'), 'other'],
    ]) {
      expect(
        (await (await connect(model(APDU_LEVEL), {}, answering(0x69, answer))).card.verifyPin(PIV))
          .status,
      ).to.equal(status);
    }
  });

  it('a zero-length packet between the links of a chain', async () => {
    const wrap = scripted((m) =>
      m[0] !== 0x6f
        ? undefined
        : m[8] === 0x10
          ? ['', reply('80', '9000', '000002')]
          : [reply('80', 'ab'.repeat(54), '000001')],
    );
    const { card } = await connect(model({ dwFeatures: 0x4047a }), {}, { wrap });
    expect(await card.transmit('00ca006e00')).to.deep.equal({
      data: Buffer.alloc(54, 0xab),
      sw: 0x9000,
    });
  });

  it('a stale reply meets a read of whole packets', async () => {
    const lengths = new Set();
    const stale = scripted((m) =>
      m[0] === 0x65
        ? ['8020000000 00f6 000000' + '3b'.repeat(32), reply('81', '', '010000')]
        : undefined,
    );
    const wrap = (device) => {
      const inner = stale(device);
      return overriding(inner, {
        read: (endpoint, length) => (
          endpoint === 0x81 && lengths.add(length),
          inner.read(endpoint, length)
        ),
      });
    };
    expect(
      await (await open(model({ dwMaxCCIDMessageLength: 64 }), {}, { wrap })).reader.status(),
    ).to.equal('inactive');
    expect([...lengths]).to.deep.equal([64]);
  });

  it('leftovers of the previous process, even torn or with our bSeq', async () => {
    const leftovers = [
      'ababab',
      '80bc000000 0017 000000 a000',
      '8002000000 0000 000000 9000',
      '8100000000 0001 020000',
    ];
    const wrap = scripted((m) =>
      m[0] === 0x65 && leftovers.length > 0
        ? [...leftovers.splice(0), reply('81', '', '010000')]
        : undefined,
    );
    expect(
      (await (await connect('acr83', {}, { wrap })).card.transmit(CHALLENGE)).data,
    ).to.have.length(8);
  });

  it('padding beyond dwLength', async () => {
    const { card } = await apduReader(reply('80', '6127') + '00'.repeat(52), '00'.repeat(64));
    expect(await card.transmit(CHALLENGE, { raw: true })).to.deep.equal({
      data: bytes(''),
      sw: 0x6127,
    });
  });

  it('a reply shorter than dwLength is read on, and never returned in part', async () => {
    const whole = reply('80', 'ab'.repeat(186) + '9000');
    expect(
      (await (await apduReader(whole.slice(0, 128), whole.slice(128))).card.transmit('00c00000ba'))
        .data,
    ).to.have.length(186);
    await rejectsCode(
      (await apduReader(whole.slice(0, 128))).card.transmit('00c00000ba', { timeoutMs: 20 }),
      'OUTCOME_UNKNOWN',
    );
  });

  it('a slow first answer, and 42 FE for an empty slot', async () => {
    const device = simulate(model());
    device.inject({ type: 'slow-reply', ms: 1100 });
    expect(await keep(await openReader({ device })).status()).to.equal('inactive');
    expect(
      await (await open(model(), {}, answering(0x65, reply('81', '', '42fe00')))).reader.status(),
    ).to.equal('absent');
  });

  it('slots share one bSeq counter', async () => {
    const device = simulate(model({ bMaxSlotIndex: 1 }));
    const numbers = [];
    device.on('command', (m) => numbers.push(m[6]));
    for (const slot of [0, 1]) await keep(await openReader({ device, slot })).status();
    expect(numbers)
      .to.deep.equal([...numbers.keys()])
      .and.have.length.above(3);
  });

  it('two notifications in one transfer', async () => {
    const pipe = withInterruptPipe();
    const { device, reader } = await open('acr83', {}, { wrap: pipe.wrap });
    device.remove();
    pipe.send('5001 5002');
    await once(reader, 'cardRemoved');
    expect(reader.cardPresent).to.equal(false);
  });

  it('suspend and resume are a removal and an insertion', async () => {
    const pipe = withInterruptPipe();
    const { device, reader, card, chip } = await connect('acr83', {}, { wrap: pipe.wrap });
    const events = eventsOf(reader);
    await sleep(1);
    device.insert(chip);
    pipe.fail(new CcidError('READER_REMOVED', 'no device'));
    await until(() => events.length === 3);
    expect(events).to.deep.equal(['card', 'cardRemoved', 'card']);
    await rejectsCode(card.transmit(CHALLENGE), 'CARD_REMOVED');
    expect((await (await reader.connect()).transmit(CHALLENGE)).sw).to.equal(0x9000);
  });

  // pcscd, a kernel driver and missing permissions are in the guest's tests.
  it('an interface that is already claimed', async () => {
    const device = simulate();
    await device.claim(0);
    await rejectsCode(openReader({ device }), 'READER_BUSY');
  });

  it('time extensions, with a multiplier of zero or in a SlotStatus', async () => {
    const { card, sent } = await apduReader(
      reply('80', '', '800000'),
      reply('81', '', '80ff00'),
      reply('80', '9000'),
    );
    expect([(await card.transmit(CHALLENGE)).sw, sent.filter((m) => m[0] === 0x72)]).to.deep.equal([
      0x9000,
      [],
    ]);
  });

  it('a card that takes minutes holds up neither its caller nor another reader', async () => {
    const [slow, other] = [await connect('acr83-tpdu', { protocol: 'T=0' }), await connect()];
    slow.device.inject({ type: 'lost-reply' });
    const stopper = new AbortController();
    const waiting = rejectsCode(
      slow.card.transmit(CHALLENGE, { signal: stopper.signal }),
      'ABORTED',
    );
    expect((await other.card.transmit(CHALLENGE)).sw).to.equal(0x9000);
    stopper.abort();
    await waiting;
    expect((await slow.card.transmit(CHALLENGE)).sw).to.equal(0x9000);

    const { device, card } = await connect('acr83-tpdu');
    device.inject({ type: 'wtx', multiplier: 255 }, { type: 'lost-reply', after: 1 });
    await rejectsCode(card.transmit(CHALLENGE, { timeoutMs: 20 }), 'OUTCOME_UNKNOWN');
    expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);
  });

  it('a change of the system clock', async () => {
    const { device, card } = await connect('acr83-tpdu');
    device.inject({ type: 'slow-reply', ms: 300 });
    mock.timers.enable({ apis: ['Date'], now: Date.now() });
    try {
      const answer = card.transmit(CHALLENGE);
      mock.timers.setTime(Date.now() + 600_000);
      expect((await answer).sw).to.equal(0x9000);
    } finally {
      mock.timers.reset();
    }
  });

  it('a card that is mute at all voltages but one', async () => {
    for (const voltage of [5, 3, 1.8])
      expect((await connect('acr83', { voltages: [voltage] })).card.voltage).to.equal(voltage);
  });

  it('a rate that silences the card: reset, read the new ATR, go slower', async () => {
    const wrap = scripted((m) =>
      m[0] === 0x61 && m[10] !== 0x11 ? [reply('82', '', '41fe00')] : undefined,
    );
    const { card } = await connect(model(), { atr: atrWithTck('90 97 01') }, { wrap });
    expect([card.bitRate, (await card.transmit(CHALLENGE)).sw]).to.deep.equal([10753, 0x9000]);
  });

  it('SetParameters refused, or met with silence: the protocol is still the true one', async () => {
    for (const status of ['400000', '400a00', '40fe00']) {
      const { card } = await connect(
        model({ dwFeatures: 0x404ba }),
        { atr: atrWithTck('80 80 01') },
        answering(0x61, reply('82', '', status)),
      );
      expect([card.protocol, (await card.transmit(CHALLENGE)).sw]).to.deep.equal(['T=0', 0x9000]);
    }
  });

  it('T=1 recovery that would never end', async () => {
    let blocks = 0;
    const answers = { 0x00: '00820082', 0x82: '0040026d002f' };
    const wrap = scripted((m) =>
      m[0] === 0x6f && m[10] === 0 && m[11] in answers
        ? (blocks++, [reply('80', answers[blocks % 2 ? 0x82 : 0x00])])
        : undefined,
    );
    const { card } = await connect('acr83-tpdu', {}, { wrap });
    await rejectsCode(card.transmit(CHALLENGE), 'OUTCOME_UNKNOWN');
    expect(blocks).to.equal(3);
  });

  it('case 1 gets P3 at TPDU level only', async () => {
    for (const [name, expected] of [
      ['acr83-tpdu', '8030000000'],
      ['acr83', '80300000'],
    ]) {
      const { card, payloads } = await connect(name, { atr: '3b00' });
      await card.transmit('80300000');
      expect(payloads(0x6f)).to.deep.equal([expected]);
    }
  });

  it('61 00 means 256, and the loop is capped', async () => {
    let asked = 0;
    const wrap = scripted((m) =>
      m[0] === 0x6f
        ? ((asked += m.toString('hex', 10) === '00c0000000'), [reply('80', '6100')])
        : undefined,
    );
    await rejectsCode(
      (await connect(model(APDU_LEVEL), {}, { wrap })).card.transmit('00b0000000'),
      'OUTCOME_UNKNOWN',
      /GET RESPONSE/,
    );
    expect(asked).to.equal(MAX_GET_RESPONSES);
  });

  it('extended APDUs that the reader cannot carry', async () => {
    const { card } = await apduReader(reply('80', '', '40f600'));
    for (const command of ['00478100000002a400020f', '00d60000000200' + 'ab'.repeat(512)]) {
      expect(
        await rejectsCode(card.transmit(command), 'NOT_SUPPORTED', /short APDU level/),
      ).to.include({ mayHaveRun: false });
    }
    await rejectsCode(
      (await apduReader('8100000000d4d5400038')).card.transmit(CHALLENGE),
      'OUTCOME_UNKNOWN',
      /garbled/,
    );
  });

  it('success with no status word, and a stray bError on a good reply', async () => {
    for (const data of ['', '90'])
      await rejectsCode(
        (await apduReader(reply('80', data, '00fe00'))).card.transmit(CHALLENGE),
        'OUTCOME_UNKNOWN',
        /no status word/,
      );
    expect(
      (await (await apduReader(reply('80', '9000', '008100'))).card.transmit(CHALLENGE)).sw,
    ).to.equal(0x9000);
  });

  it('the process exits by itself after close, quietly, with transfers pending', async () => {
    const script = `
      const { openReader, watchReaders } = require('./lib');
      const { simulate } = require('./lib/simulator');
      const { descriptor } = require('./spec/support/readers');
      (async () => {
        const watcher = watchReaders({ devices: [simulate({ descriptor: descriptor(), interrupt: false })] });
        const reader = await openReader({ device: simulate() });
        const card = await reader.connect();
        const pending = card.transaction((tx) => tx.verifyPin({ format: 'piv', reference: 0x80, timeoutMs: 600000 }));
        setTimeout(() => Promise.all([reader.close(), watcher.close(), reader.close()]), 50);
        console.log(await pending.catch((error) => error.code));
      })();`;
    const result = await promisify(execFile)(process.execPath, ['-e', script], {
      cwd: dist(),
      timeout: 25_000,
    });
    expect(result).to.deep.equal({ stdout: 'READER_CLOSED\n', stderr: '' });
  }).timeout(30_000);

  it('no transfer is pending when the device is closed', async () => {
    let pending = 0;
    let atClose;
    const wrap = (device) =>
      overriding(device, {
        read: (...args) => (pending++, device.read(...args).finally(() => pending--)),
        close: () => ((atClose = pending), device.close()),
      });
    const { reader, card } = await connect('acr83', {}, { wrap });
    card.verifyPin(PIV).catch(() => {});
    await sleep(1);
    expect(pending).to.equal(2);
    await reader.close();
    expect(atClose).to.equal(0);
  });

  it('an unplugging while only the interrupt pipe is in use', async () => {
    const { device, reader } = await open('acr83', null);
    const events = eventsOf(reader);
    device.unplug();
    await sleep(250);
    expect(events).to.deep.equal(['removed', 'close']);
  });

  it('starting with no reader blocks nothing', async () => {
    const watcher = keep(watchReaders({ vendorId: 0 }));
    expect([await listReaders({ vendorId: 0 }), await sleep(300), watcher.readers]).to.deep.equal([
      [],
      undefined,
      [],
    ]);
  });

  // The same without udev, on a real kernel, is in the guest's tests.
  it('a replugging is noticed', async () => {
    const device = simulate();
    const watcher = keep(watchReaders({ devices: [device] }));
    const [first] = await once(watcher, 'reader');
    device.unplug();
    device.plug();
    expect((await once(watcher, 'reader'))[0]).not.to.equal(first);
  });

  it('the caller never guesses the size of a reply', async () => {
    for (const { model: name, protocol } of EVERY_MODE) {
      const device = simulate(name, {
        card: simulateCard({ protocol, application: () => 'ab'.repeat(256) + '9000' }),
      });
      expect(
        (await (await keep(await openReader({ device })).connect()).transmit('80ca9f7f00')).data,
      ).to.have.length(256);
    }
  });
});
