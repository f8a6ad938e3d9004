import { expect } from 'chai';
import fc from 'fast-check';
import { CcidError, openReader } from '../../lib/index';
import { encodeApdu } from '../../lib/iso7816/apdu';
import { simulate, simulateCard } from '../../lib/simulator/index';
import { bytes, rejectsCode, seeded } from '../support/assertions';
import {
  atrWithTck,
  CHALLENGE,
  descriptor,
  EVERY_MODE,
  eventsOf,
  sleep,
  reply,
  scripted,
  useReaders,
} from '../support/readers';

const pattern = (length, salt = 0) => Buffer.alloc(length).map((_, i) => i * 7 + (i >> 8) + salt);
const command = (nc, ne, salt = 0) =>
  encodeApdu({ cla: 0, ins: 0x2a, p1: salt, p2: 0, data: pattern(nc, salt), ne });

describe('transmit', () => {
  const { connect } = useReaders();

  for (const { model, protocol } of EVERY_MODE) {
    it(`${model} ${protocol}: cases 1 to 4, at their largest`, async () => {
      const { card } = await connect(model, { protocol });
      expect(await card.transmit('00 20 00 80')).to.deep.equal({ data: bytes(''), sw: 0x63c3 });
      expect((await card.transmit(Buffer.concat([bytes('00d60000ff'), pattern(255)]))).sw).to.equal(
        0x9000,
      );
      expect((await card.transmit('00b0000000')).data).to.deep.equal(
        Buffer.concat([pattern(255), bytes('00')]),
      );
      expect(await card.transmit('00a4040002a00100')).to.deep.equal({
        data: bytes('6f048402a001'),
        sw: 0x9000,
      });
    });
  }

  for (const [name, model, options] of [
    ['T=1 with LRC', 'acr83-tpdu', {}],
    ['T=1 with CRC and small blocks', 'acr83-tpdu', { atr: atrWithTck('80 81 71 10 45 01') }],
    ['T=0 by ENVELOPE at TPDU level', 'acr83-tpdu', { protocol: 'T=0' }],
    ['T=0 by ENVELOPE at short APDU level', 'acr83', { protocol: 'T=0' }],
    ['extended APDU level', { descriptor: descriptor({ dwFeatures: 0x404ba }) }, {}],
    [
      'extended APDU level with 64-byte messages',
      { descriptor: descriptor({ dwFeatures: 0x404ba, dwMaxCCIDMessageLength: 64 }) },
      { protocol: 'T=0' },
    ],
  ]) {
    it(`carries the longest APDU both ways: ${name}`, async () => {
      const { card, apdus } = await connect(model, {
        ...options,
        application: () => Buffer.concat([pattern(65536, 1), bytes('9000')]),
      });
      const { data, sw } = await card.transmit(command(65535, 65536));
      expect([
        data.equals(pattern(65536, 1)),
        sw,
        apdus.length,
        apdus[0] === command(65535, 65536).toString('hex'),
      ]).to.deep.equal([true, 0x9000, 1, true]);
    });
  }

  describe('61xx and 6Cxx', () => {
    /** Plays `command > response` pairs on an APDU-level reader, and gives the final response. */
    async function play(protocol, exchanges, options?) {
      const script = exchanges.map((exchange) => exchange.split(' > '));
      const seen = [];
      const wrap = scripted((m) =>
        m[0] === 0x6f
          ? [reply('80', script[seen.push(m.toString('hex', 10)) - 1]?.[1] ?? '6f00')]
          : undefined,
      );
      const { card } = await connect(
        { descriptor: descriptor({ dwFeatures: 0x2047a }) },
        { protocol },
        { wrap },
      );
      const { data, sw } = await card.transmit(script[0][0], options);
      expect(seen).to.deep.equal(script.map(([sent]) => sent));
      return data.toString('hex') + sw.toString(16);
    }

    it("joins the pieces, on the command's channel", async () => {
      expect(
        await play('T=1', [
          '8dca000000 > aa6100',
          '01c0000000 > bb6102',
          '01c0000002 > 6c01',
          '01c0000001 > cc9000',
        ]),
      ).to.equal('aabbcc9000');
    });
    it("falls back to the command's own class", async () => {
      expect(
        await play('T=0', [
          '8082000001aa > 6101',
          '00c0000001 > 6e00',
          '80c0000001 > bb6101',
          '80c0000001 > cc9000',
        ]),
      ).to.equal('bbcc9000');
    });
    it('corrects Le once', async () => {
      expect(await play('T=0', ['00b2010c00 > 6c02', '00b2010c02 > 6c03'])).to.equal('6c03');
      expect(await play('T=1', ['0088000001aa01 > 6c02', '0088000001aa02 > bbcc9000'])).to.equal(
        'bbcc9000',
      );
    });
    it('never repeats a command that would go out unchanged', async () => {
      expect(await play('T=0', ['0088000001aa01 > 6c02'])).to.equal('6c02');
      expect(await play('T=1', ['002000800131 > 6c02'])).to.equal('6c02');
    });
    it('never repeats a PIN command, nor one whose Le is the same', async () => {
      expect(await play('T=1', ['00200080013108 > 6c04'])).to.equal('6c04');
      expect(await play('T=0', ['00200080 > 6c08'])).to.equal('6c08');
      expect(await play('T=1', ['0084000008 > 6c08'])).to.equal('6c08');
    });
    it('leaves both alone when raw', async () => {
      expect(await play('T=0', ['00a4040001aa > 6108'], { raw: true })).to.equal('6108');
      expect(await play('T=1', ['a000000062010100 > 6c00'], { raw: true })).to.equal('6c00');
    });
  });

  it('refuses bad input before sending', async () => {
    const { card, apdus } = await connect();
    await rejectsCode(card.transmit('00a4040007a0'), 'INVALID_APDU', /announces more/);
    await rejectsCode(card.transmit('00a4'), 'INVALID_APDU');
    await rejectsCode(card.transmit('', { raw: true }), 'INVALID_APDU');
    await rejectsCode(card.transmit('0020008031323334', { raw: true }), 'INVALID_APDU');
    await rejectsCode(card.transmit('00 zz'), 'INVALID_APDU', /column 4/);
    await rejectsCode(card.transmit(undefined), 'INVALID_APDU');
    await rejectsCode(card.transmit(CHALLENGE, 256), 'INVALID_ARGUMENT', /object of options/);
    await rejectsCode(
      card.transmit(CHALLENGE, { timeout: 5 }),
      'INVALID_ARGUMENT',
      /no option 'timeout'/,
    );
    await rejectsCode(card.transmit(CHALLENGE, { timeoutMs: -1 }), 'INVALID_ARGUMENT', /timeoutMs/);
    await rejectsCode(card.transmit(CHALLENGE, { signal: {} }), 'INVALID_ARGUMENT', /AbortSignal/);
    expect(
      await rejectsCode(card.transmit(CHALLENGE, { signal: AbortSignal.abort() }), 'ABORTED'),
    ).to.include({ mayHaveRun: false });
    expect(apdus).to.deep.equal([]);
  });

  it('does not let the card join a new command to ENVELOPEs that broke off', async () => {
    const { device, card, apdus } = await connect('acr83-tpdu', {
      protocol: 'T=0',
      application: () => '9000',
    });
    device.inject({ type: 'slot-error', bError: 0xfb, on: 'XfrBlock', after: 1 });
    await rejectsCode(card.transmit(command(600, 0)), 'OUTCOME_UNKNOWN');
    await rejectsCode(card.transmit(command(600, 0, 1)), 'PROTOCOL_ERROR', /broke off/);
    await card.transmit('00010000');
    await card.transmit(command(600, 0, 2));
    expect(apdus.at(-1)).to.equal(command(600, 0, 2).toString('hex'));
  });

  it("ends a reader's endless chain", async () => {
    const wrap = scripted((m) =>
      m[0] === 0x6f
        ? [reply('80', 'ab'.repeat(200), m[8] === 0x10 ? '000003' : '000001')]
        : undefined,
    );
    const { card } = await connect(
      { descriptor: descriptor({ dwFeatures: 0x4047a }) },
      {},
      { wrap },
    );
    await rejectsCode(card.transmit(CHALLENGE), 'OUTCOME_UNKNOWN', /longer than any/);
    await rejectsCode(
      card.transmit(command(600, 0)),
      'OUTCOME_UNKNOWN',
      /before it had the whole command/,
    );
  });

  it('follows the chain of a reader that claims short APDU level, and checks its order', async () => {
    const play = async (...links) => {
      const wrap = scripted((m) =>
        m[0] === 0x6f ? [reply('80', '9000', `0000${links.shift()}`)] : undefined,
      );
      return (
        await connect({ descriptor: descriptor({ dwFeatures: 0x2047a }) }, {}, { wrap })
      ).card.transmit(CHALLENGE);
    };
    expect((await play('01', '03', '02')).data).to.deep.equal(bytes('90009000'));
    for (const links of [['03'], ['01', '00'], ['01', '01']])
      await rejectsCode(play(...links), 'OUTCOME_UNKNOWN', /out of order/);
  });

  describe('on T=0, which cannot resynchronise', () => {
    for (const model of ['acr83', 'acr83-tpdu']) {
      it(`${model}: a fault on the line ends the Card, and connecting resets`, async () => {
        for (const bError of [0xfe, 0xfd, 0xfc, 0xf4]) {
          const { device, reader, card, chip, apdus } = await connect(model, { protocol: 'T=0' });
          const resets = eventsOf(chip, ['reset']);
          device.inject({ type: 'slot-error', bError, on: 'XfrBlock' });
          await rejectsCode(card.transmit(CHALLENGE), 'OUTCOME_UNKNOWN');
          await rejectsCode(card.transmit(CHALLENGE), 'CARD_RESET', /T=0/);
          await (await reader.connect()).transmit(CHALLENGE);
          expect([resets, apdus]).to.deep.equal([['reset'], [CHALLENGE]]);
        }
      });

      it(`${model}: the card finishes an abandoned command before it gets the next`, async () => {
        const log = [];
        const application = async (apdu) => (
          log.push(`start ${apdu[1]}`),
          await sleep(150),
          log.push(`end ${apdu[1]}`),
          '9000'
        );
        const { card } = await connect(model, { protocol: 'T=0', application });
        await rejectsCode(card.transmit('00010000', { timeoutMs: 10 }), 'OUTCOME_UNKNOWN');
        expect([(await card.transmit('00020000')).sw, log]).to.deep.equal([
          0x9000,
          ['start 1', 'end 1', 'start 2', 'end 2'],
        ]);
      });
    }

    it('an abandoned command that then fails ends the Card before the next is sent', async () => {
      const { device, card, apdus } = await connect('acr83', { protocol: 'T=0' });
      device.inject(
        { type: 'slow-reply', ms: 50, on: 'XfrBlock' },
        { type: 'lost-block', direction: 'from-card' },
      );
      await rejectsCode(card.transmit(CHALLENGE, { timeoutMs: 10 }), 'OUTCOME_UNKNOWN');
      await rejectsCode(card.transmit(CHALLENGE), 'CARD_RESET');
      expect(apdus).to.have.length(1);
    });

    it('closing still powers off a card that never finishes', async () => {
      const { reader, card, sent } = await connect('acr83', {
        protocol: 'T=0',
        application: () => new Promise(() => {}),
      });
      await rejectsCode(card.transmit(CHALLENGE, { timeoutMs: 10 }), 'OUTCOME_UNKNOWN');
      await reader.close();
      expect(sent.at(-1)[0]).to.equal(0x63);
    });
  });

  it('connecting again resets a card that went mute at APDU level', async () => {
    const { device, reader, card } = await connect();
    device.inject({ type: 'slot-error', bError: 0xfe, on: 'XfrBlock' });
    await rejectsCode(card.transmit(CHALLENGE), 'OUTCOME_UNKNOWN');
    await reader.connect();
    expect(card.connected).to.equal(false);
  });

  describe('on a bad T=1 line', () => {
    it('sends a VERIFY once, although its answer is always damaged', async () => {
      const { device, reader, card, apdus } = await connect('acr83-tpdu');
      device.inject({ type: 'damaged-block', direction: 'from-card', times: Infinity });
      await rejectsCode(card.transmit('0020008008313131313131ffff'), 'OUTCOME_UNKNOWN', /RESYNCH/);
      expect(await rejectsCode(card.transmit(CHALLENGE), 'CARD_MUTE')).to.include({
        mayHaveRun: false,
      });
      expect(apdus).to.have.length(1);
      device.clearFaults();
      expect(await (await reader.connect()).pinStatus({ reference: 0x80 })).to.include({
        triesLeft: 2,
      });
      await rejectsCode(card.transmit(CHALLENGE), 'CARD_RESET');
    });

    const timing = {
      after: fc.nat(12),
      times: fc.oneof(
        { arbitrary: fc.integer({ min: 1, max: 4 }), weight: 12 },
        { arbitrary: fc.constant(Infinity), weight: 1 },
      ),
    };
    const faults = fc.oneof(
      {
        weight: 6,
        arbitrary: fc.record({
          type: fc.constantFrom('lost-block', 'damaged-block', 'repeated-block'),
          direction: fc.constantFrom('to-card', 'from-card'),
          ...timing,
        }),
      },
      {
        weight: 1,
        arbitrary: fc.record({
          type: fc.constantFrom('parity-error', 'wtx', 'abort-chain'),
          after: fc.nat(8),
        }),
      },
      {
        weight: 1,
        arbitrary: fc.record({
          type: fc.constant('ifs-request'),
          size: fc.integer({ min: 1, max: 254 }),
          after: fc.nat(8),
        }),
      },
    );
    const sizes = fc.oneof(fc.nat(40), fc.nat(1200));

    it('gives the right answer or a typed error for any sizes and faults, and runs no command twice', async () => {
      const outcomes = { right: 0, notRun: 0, unknown: 0 };
      await fc.assert(
        fc.asyncProperty(
          fc.array(fc.tuple(sizes, sizes), { minLength: 1, maxLength: 5 }),
          fc.array(faults, { maxLength: 6 }),
          fc.constantFrom('10', '20', 'fe'),
          fc.constantFrom('00', '01'),
          async (lengths, schedule, ifsc, edc) => {
            const ran = [];
            const application = (apdu) => (
              ran.push(apdu),
              Buffer.concat([pattern(lengths[apdu[2]][1], apdu[2]), bytes('9000')])
            );
            const device = simulate('acr83-tpdu', {
              card: simulateCard({ atr: atrWithTck(`80 81 71 ${ifsc} 45 ${edc}`), application }),
            });
            const reader = await openReader({ device });
            try {
              const card = await reader.connect();
              let messages = 0;
              device.on('command', () => messages++).inject(...schedule);
              for (const [i, [nc, nr]] of lengths.entries()) {
                const apdu = command(nc, nr, i);
                const result = await card.transmit(apdu).catch((error) => error);
                const runs = ran.filter((each) => each[2] === i);
                expect(runs).to.deep.equal(runs.length > 0 ? [apdu] : []);
                if (result instanceof Error) {
                  expect(result).to.be.instanceOf(CcidError);
                  expect(
                    result.mayHaveRun || runs.length === 0,
                    'a command that ran is never called safe to repeat',
                  ).to.equal(true);
                  outcomes[result.mayHaveRun ? 'unknown' : 'notRun']++;
                } else {
                  expect([
                    result.data.equals(pattern(nr, i)),
                    result.sw,
                    runs.length,
                  ]).to.deep.equal([true, 0x9000, 1]);
                  outcomes.right++;
                }
              }
              expect(messages, 'bounded').to.be.below(
                lengths.reduce((sum, [nc, nr]) => sum + 3 * (nc + nr / 32 + 30), 0),
              );
            } finally {
              await reader.close();
            }
          },
        ),
        seeded(1000),
      );
      for (const [outcome, count] of Object.entries(outcomes))
        expect(count, outcome).to.be.above(50);
    }).timeout(60_000);
  });
});
