import { once } from 'node:events';
import { inspect } from 'node:util';
import { expect } from 'chai';
import pino from 'pino';
import { EXAMPLES } from '../pin/examples';
import { bytes, rejectsCode } from '../support/assertions';
import {
  atrWithTck,
  CHALLENGE,
  descriptor,
  EVERY_MODE,
  PIV,
  reply,
  scripted,
  sleep,
  useReaders,
} from '../support/readers';

const SECURE = 0x69;
const type = (device, ...pins) => device.keypad.press(...pins.flatMap((pin) => [pin, 'enter']));

describe('PIN entry', () => {
  const { connect } = useReaders();
  const works = async (card) => expect((await card.transmit(CHALLENGE)).data).to.have.length(8);

  for (const { model, protocol } of EVERY_MODE) {
    describe(`${model} ${protocol}`, () => {
      it("gives the card the APDU of each of the manual's 18 examples", async () => {
        const { device, card, apdus } = await connect(model, {
          protocol,
          application: () => '9000',
        });
        for (const { fields, typed } of EXAMPLES) {
          type(device, ...typed);
          expect(
            await ('bConfirmPIN' in fields
              ? card.changePin({ fields })
              : card.verifyPin({ fields })),
          ).to.deep.equal({ status: 'ok', sw: 0x9000 });
        }
        expect(apdus)
          .to.deep.equal(EXAMPLES.map(({ expected }) => expected))
          .and.have.length(18);
      });

      it('counts down, blocks and unblocks', async () => {
        const { device, card } = await connect(model, { protocol });
        expect(await card.pinStatus(PIV)).to.deep.equal({
          verified: false,
          triesLeft: 3,
          sw: 0x63c3,
        });
        const results = [];
        for (let i = 0; i < 4; i++)
          results.push((type(device, '000000'), await card.verifyPin(PIV)));
        expect(results).to.deep.equal([
          { status: 'wrong', sw: 0x63c2, triesLeft: 2 },
          { status: 'wrong', sw: 0x63c1, triesLeft: 1 },
          { status: 'blocked', sw: 0x63c0 },
          { status: 'blocked', sw: 0x6983 },
        ]);
        expect(await card.pinStatus(PIV)).to.include({ triesLeft: 0 });
        type(device, '12345678', '654321', '654321', '654321');
        expect([
          (await card.changePin({ ...PIV, unblock: true })).status,
          (await card.verifyPin(PIV)).status,
        ]).to.deep.equal(['ok', 'ok']);
        expect(await card.pinStatus(PIV)).to.deep.equal({ verified: true, sw: 0x9000 });
      });

      it('sends nothing on cancel, timeout, mismatch or refusal, and stays in sequence', async () => {
        const { device, card, apdus, payloads } = await connect(model, { protocol });
        for (const [keys, status] of [
          [['12', 'cancel'], 'cancelled'],
          [['timeout'], 'timeout'],
          [['123456', 'enter', '111111', 'enter', '222222', 'enter'], 'mismatch'],
        ]) {
          device.keypad.press(...keys);
          expect(await card.changePin(PIV)).to.deep.equal({ status });
          await works(card);
        }
        device.inject({ type: 'slot-error', bError: 0xff, on: 'Secure' });
        const error = await rejectsCode(
          card.verifyPin(PIV),
          'INVALID_PIN_FORMAT',
          model === 'acr83' ? /No try was spent.$/ : /firmware is 4400/,
        );
        expect(error).to.include({ mayHaveRun: false, bError: 0xff });
        await works(card);
        expect(apdus).to.deep.equal(Array(4).fill(CHALLENGE));
        expect(payloads(0x6f), 'no RESYNCH').not.to.include('00c000c0');
      });

      for (const honoured of [true, false]) {
        it(`aborts at once, and is in step after, when the reader ${honoured ? 'honours' : 'ignores'} Abort`, async () => {
          const { device, card, apdus } = await connect(model, { protocol });
          if (!honoured) device.inject({ type: 'ignore-abort', times: Infinity });
          const stopper = new AbortController();
          device.once('keypad', () => setImmediate(() => stopper.abort()));
          expect(
            await rejectsCode(card.verifyPin({ ...PIV, signal: stopper.signal }), 'ABORTED'),
          ).to.include({ mayHaveRun: true });
          const next = card.transmit(CHALLENGE);
          if (!honoured) await sleep(50).then(() => type(device, '000000'));
          expect((await next).data).to.have.length(8);
          expect(apdus).to.have.length(honoured ? 1 : 2);
        });
      }

      for (const [action, code] of [
        ['remove', 'CARD_REMOVED'],
        ['unplug', 'READER_REMOVED'],
      ]) {
        it(`ends with ${code}`, async () => {
          const { device, card } = await connect(model, { protocol });
          const waiting = once(device, 'keypad');
          const entry = card.verifyPin(PIV);
          await waiting;
          device[action]();
          await rejectsCode(entry, code);
        });
      }
    });
  }

  it('has all four bConfirmPIN modes', async () => {
    const { device, card, payloads } = await connect('acr83', { application: () => '9000' });
    for (const [current, confirm] of [
      [false, false],
      [false, true],
      [true, false],
      [true, true],
    ]) {
      type(device, ...Array(1 + current + confirm).fill('123456'));
      expect((await card.changePin({ ...PIV, current, confirm })).status).to.equal('ok');
    }
    expect(payloads(SECURE).map((hex) => [bytes(hex)[9], bytes(hex)[11]])).to.deep.equal([
      [0, 1],
      [1, 2],
      [2, 2],
      [3, 3],
    ]);
  });

  it('works in each named format', async () => {
    for (const request of [
      PIV,
      { format: 'iso9564-2', reference: 0x80 },
      { format: 'openpgp', reference: 0x81, length: 6 },
      { format: 'acos3' },
    ]) {
      const { device, card } = await connect();
      type(
        device,
        '123456',
        ...(request.format === 'acos3' ? [] : ['123456']),
        '654321',
        '654321',
        '654321',
      );
      expect(
        [
          await card.verifyPin(request),
          await card.changePin(request),
          await card.verifyPin(request),
        ].map(({ status }) => status),
      ).to.deep.equal(['ok', 'ok', 'ok']);
    }
  });

  it('reads status words as each card family means them', async () => {
    for (const [sw, request, status] of [
      ['6300', PIV, 'wrong'],
      ['6982', PIV, 'other'],
      ['6404', PIV, 'other'],
      ['6984', { format: 'iso9564-2', reference: 0x80 }, 'blocked'],
      ['6982', { format: 'openpgp', reference: 0x81, length: 6 }, 'wrong'],
    ]) {
      const { device, card } = await connect('acr83', { application: () => sw });
      type(device, '123456');
      expect(await card.verifyPin(request)).to.deep.equal({ status, sw: parseInt(sw, 16) });
    }
  });

  it('finds the counter of cards that ignore an empty VERIFY', async () => {
    const answers = { '00ca00c400': '017f7f7f0200019000', '80ca9f1700': '9f1701059000' };
    const { card } = await connect('acr83', {
      application: (apdu) => answers[apdu.toString('hex')] ?? '6700',
    });
    const tries = async (format, reference) =>
      (await card.pinStatus({ format, reference })).triesLeft;
    expect([
      await tries('openpgp', 0x82),
      await tries('openpgp', 0x83),
      await tries('iso9564-2', 0x80),
      await tries('piv', 0x80),
    ]).to.deep.equal([2, 1, 5, undefined]);
    await rejectsCode(card.pinStatus({ format: 'acos3', reference: 6 }), 'NOT_SUPPORTED');
  });

  describe('over T=1 at TPDU level', () => {
    it('fills in the prologue with the current N(S)', async () => {
      const { device, card, payloads } = await connect('acr83-tpdu');
      type(device, '123456', '123456');
      await card.verifyPin(PIV);
      await card.verifyPin(PIV);
      expect(payloads(SECURE).map((hex) => hex.slice(24, 30))).to.deep.equal(['00000d', '00400d']);
    });

    for (const fault of [
      { type: 'wtx', times: 3 },
      { type: 'damaged-block', direction: 'from-card', times: 2 },
      { type: 'lost-block', direction: 'from-card' },
      { type: 'ifs-request', size: 16 },
    ]) {
      it(`gives the true count through ${fault.type}`, async () => {
        const { device, card, apdus } = await connect('acr83-tpdu', {
          atr: atrWithTck('80 81 71 fe 45 01'),
        });
        device.inject(fault);
        type(device, '000000');
        expect(await card.verifyPin(PIV)).to.include({ triesLeft: 2 });
        expect(apdus).to.have.length(1);
        await works(card);
      });
    }

    it('collects a chained answer', async () => {
      const { device, card } = await connect('acr83-tpdu', {
        application: () => 'ab'.repeat(300) + '9000',
      });
      type(device, '123456');
      expect((await card.verifyPin(PIV)).status).to.equal('ok');
    });

    it('does not prompt again when the PIN block is damaged', async () => {
      const { device, card, payloads } = await connect('acr83-tpdu');
      device.inject({ type: 'damaged-block', direction: 'to-card' });
      type(device, '123456');
      await rejectsCode(card.verifyPin(PIV), 'OUTCOME_UNKNOWN', /PIN block again/);
      expect(payloads(SECURE)).to.have.length(1);
      await works(card);
    });

    it('does not take a later slot error for a cancel', async () => {
      const { device, card } = await connect('acr83-tpdu');
      device.inject({ type: 'wtx' }, { type: 'slot-error', bError: 0xef, on: 'XfrBlock' });
      type(device, '000000');
      await rejectsCode(card.verifyPin(PIV), 'OUTCOME_UNKNOWN');
    });

    it("takes two bytes for the pad's own answer", async () => {
      for (const [sw, result] of [
        ['6402', { status: 'mismatch' }],
        ['6404', { status: 'other', sw: 0x6404 }],
      ]) {
        const wrap = scripted((m) => (m[0] === SECURE ? [reply('80', sw)] : undefined));
        const { card, payloads } = await connect('acr83-tpdu', {}, { wrap });
        expect(await card.changePin(PIV)).to.deep.equal(result);
        await works(card);
        expect(payloads(0x6f)).not.to.include('00c000c0');
      }
    });

    it('names the firmware if the reader has no Secure', async () => {
      const { device, card } = await connect('acr83-tpdu');
      device.inject({ type: 'slot-error', bError: 0, on: 'Secure' });
      await rejectsCode(card.verifyPin(PIV), 'NOT_SUPPORTED', /firmware is 4400/);
    });
  });

  it('waits longer than the pad does', async () => {
    const { card } = await connect();
    expect(await card.verifyPin({ ...PIV, entrySeconds: 1 })).to.deep.equal({ status: 'timeout' });
  });

  describe('on other pads', () => {
    const pad = (vendorId, productId, rest = {}) => ({
      descriptor: descriptor({ dwFeatures: 0x2047a }),
      vendorId,
      productId,
      ...rest,
    });
    const OPENPGP = { format: 'openpgp', reference: 0x81 };

    /** The Secure message that a reader with this id gets. */
    async function secureFor(model, enter) {
      let message;
      const wrap = scripted((m) =>
        m[0] === SECURE ? ((message = m.toString('hex', 10)), [reply('80', '9000')]) : undefined,
      );
      await enter((await connect(model, {}, { wrap })).card);
      return message;
    }

    it("takes a PIN of variable length, free of the ACR83's rules", async () => {
      const { device, card, apdus } = await connect({ descriptor: descriptor() });
      type(device, '123456');
      expect([(await card.verifyPin(OPENPGP)).status, apdus]).to.deep.equal([
        'ok',
        ['00ca00f900', '0020008106313233343536'],
      ]);
    });

    it('refuses where there is no pad, or one that must not be trusted', async () => {
      await rejectsCode(
        (await connect({ descriptor: descriptor({ bPINSupport: 1 }) })).card.changePin(PIV),
        'NOT_SUPPORTED',
        /no PIN pad that can change/,
      );
      for (const [vendorId, productId] of [
        [0x03f0, 0x1024],
        [0x03f0, 0x0036],
        [0x0bf8, 0x1017],
        [0x04f2, 0x1469],
      ]) {
        const { reader, card } = await connect(pad(vendorId, productId));
        await rejectsCode(card.verifyPin(PIV), 'NOT_SUPPORTED', /also reaches the host/);
        await rejectsCode(reader.control(0x42330006), 'NOT_SUPPORTED', /also reaches the host/);
        expect((await reader.control(0x42000d48))[0]).to.equal(0x11);
      }
    });

    it('refuses layouts that would give the card a wrong PIN', async () => {
      const { card } = await connect({ descriptor: descriptor() });
      const format = { template: '0020000108' + 'ff'.repeat(8), encoding: 'ascii' };
      for (const [request, message] of [
        [{ format, maxLength: 9 }, /room for 8/],
        [
          {
            format: {
              ...format,
              encoding: 'bcd',
              lengthField: { position: { bits: 4 }, widthBits: 4 },
            },
          },
          /overwrite the length/,
        ],
        [{ format: { ...format, template: '00200001' + 'ff'.repeat(8) } }, /must be Lc/],
        [
          {
            format: { ...format, template: '002400010c' + 'ff'.repeat(12), newOffset: 4 },
            current: true,
          },
          /overwrite the current/,
        ],
      ]) {
        await rejectsCode(
          request.current ? card.changePin(request) : card.verifyPin(request),
          'INVALID_PIN_FORMAT',
          message,
        );
      }
    });

    it('does not read FFh as a bad structure', async () => {
      const { device, card } = await connect({ descriptor: descriptor() });
      device.inject({ type: 'slot-error', bError: 0xff, on: 'Secure' });
      await rejectsCode(card.verifyPin(PIV), 'OUTCOME_UNKNOWN', /CMD_ABORTED/);
    });

    const features = (fix) => () => `00000002 00000000 ${fix}000000 00040c 000000000000`;
    const single = (card) => card.changePin({ ...PIV, current: false, confirm: false });
    for (const [name, model, enter, expected] of [
      [
        'Dell swaps the limits and takes no prompt',
        pad(0x413c, 0x2100),
        (card) => card.verifyPin(PIV),
        /^0000820800060802 00/,
      ],
      [
        'the GemPC Pinpad wants one prompt and the enter key',
        pad(0x08e6, 0x3478),
        (card) => card.verifyPin({ ...PIV, prompts: false, endOn: ['timeout'] }),
        /^0000820800080602 01/,
      ],
      [
        'SCM wants no prompts and three zero indexes',
        pad(0x04e6, 0xe003, { escape: () => '' }),
        (card) => card.changePin(PIV),
        /0302 00 0904 000000 000000 0024/,
      ],
      [
        'the Cherry XX44 wants three prompts',
        pad(0x046a, 0x0010),
        single,
        /0002 03 0904 010202 000000 0024/,
      ],
      [
        'the Cherry KC 1000 wants FFh for none',
        pad(0x046a, 0x00a1, { bcdDevice: 0x200 }),
        (card) => card.changePin({ ...PIV, prompts: false }),
        /0302 ff 0904/,
      ],
      [
        'an old Gemalto pad wants all indexes',
        pad(0x08e6, 0x34c0),
        single,
        /0002 01 0904 010202 000000 0024/,
      ],
      [
        'a Gemalto pad that reports the fix does not',
        pad(0x08e6, 0x34c0, { escape: features('04') }),
        single,
        /0002 01 0904 0102 000000 0024/,
      ],
      [
        'what a Gemalto pad reports cannot widen the table',
        pad(0x08e6, 0x34c2, { escape: () => '00000007' + '00'.repeat(17) }),
        (card) => card.verifyPin({ ...PIV, endOn: ['max-length', 'enter'] }),
        /^0000820800 0806 02/,
      ],
      [
        'a Gemalto pad reports its limits',
        pad(0x08e6, 0x34c0, { escape: features('00') }),
        (card) => card.verifyPin(OPENPGP),
        /^0000820000 0c06/,
      ],
    ]) {
      it(name, async () =>
        expect(await secureFor(model, enter)).to.match(
          new RegExp(expected.source.replaceAll(' ', '')),
        ),
      );
    }
  });

  it('keeps PINs and keypad digits out of trace logs and errors', async () => {
    const PIN = '90817263';
    const ascii = Buffer.from(PIN).toString('hex');
    let text = '';
    const logger = pino(
      { level: 'trace', base: undefined, timestamp: false },
      { write: (line) => (text += line) },
    );
    const note = (error) => (text += inspect(error, { depth: 9, showHidden: true }));
    const modes = [
      ...EVERY_MODE.map(({ model, protocol }) => [model, { protocol }]),
      ['acr83-tpdu', { atr: atrWithTck('80 81 11 03') }],
    ];
    for (const [model, options] of modes) {
      const { device, reader, card } = await connect(
        model,
        { ...options, application: () => '9000' },
        { logger },
      );
      for (const ins of ['20', '24', '2c']) await card.transmit(`00${ins}008008${ascii}`);
      await card.transmit(`00200080000100${ascii.repeat(32)}`).catch(note);
      await card.transmit(`0020008009${ascii}`).catch(note);
      await card.transmit(`0020008008${ascii}z`).catch(note);
      await card.transmit(`00200080${ascii}`, { raw: true }).catch(note);
      device.inject({ type: 'slot-error', bError: 0xfb });
      await card.transmit(`0020008008${ascii}`).catch(note);
      type(device, PIN, PIN, PIN, PIN);
      await reader.readKeys();
      await card
        .changePin({
          format: {
            template: `002c008010${ascii}${'ff'.repeat(8)}`,
            encoding: 'ascii',
            newOffset: 8,
          },
          current: false,
          confirm: false,
        })
        .catch(note);
      await reader.control(0x42000820, '0010000e1000');
      await reader.escape('06000600000010000e1000');
      await card.transmit('00d6000002c0de');
    }
    expect(text).to.include('c0de').and.include('00200080****').and.include('OUTCOME_UNKNOWN');
    for (let at = 0; at + 4 <= ascii.length; at += 2)
      expect(text).not.to.include(ascii.slice(at, at + 4));
    expect(text).not.to.include(PIN);
    const secretBlocks = text.match(/"bytes":"6f11000000[^"]*"/g);
    for (const block of secretBlocks) expect(block, 'no checksum').to.match(/\*\*"$/);
  });
});
