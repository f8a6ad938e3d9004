import { once } from 'node:events';
import { expect } from 'chai';
import { bytes, rejectsCode } from '../support/assertions';
import { atrWithTck, CHALLENGE, descriptor, reply, scripted, useReaders } from '../support/readers';
import { sharedJson, sharedReaders } from '../support/shared';

const [SET_PARAMETERS, POWER_ON, POWER_OFF, GET_PARAMETERS, XFR_BLOCK] = [
  0x61, 0x62, 0x63, 0x6c, 0x6f,
];
const BOTH = atrWithTck('90 96 80 01');

describe('activation', () => {
  const { open, connect } = useReaders();
  const model = (fields, rest = {}) => ({ descriptor: descriptor(fields), ...rest });
  const power = (sent) =>
    sent.flatMap((m) => (m[0] === POWER_ON ? [m[7]] : m[0] === POWER_OFF ? ['off'] : []));

  it('asks for the status once between an insertion and the power-on', async () => {
    const { device, reader, sent } = await open('acr83', null);
    sent.length = 0;
    device.insert();
    await new Promise((resolve) => reader.once('card', () => resolve(reader.connect())));
    expect(sent.slice(0, 2).map(([type]) => type)).to.deep.equal([0x65, 0x62]);
  });

  it('does so for waitForCard too, and asks again for a later connect', async () => {
    const { device, reader, sent } = await open('acr83', null);
    const waiting = reader.waitForCard();
    await reader.status();
    const afterInsertion = async (connect) => {
      sent.length = 0;
      device.insert();
      await connect();
      const types = sent.slice(0, 3).map(([type]) => type);
      device.remove();
      await once(reader, 'cardRemoved');
      return types.indexOf(POWER_ON);
    };
    expect(await afterInsertion(() => waiting)).to.equal(1);
    expect(await afterInsertion(() => once(reader, 'card').then(() => reader.connect()))).to.equal(
      2,
    );
  });

  it("reproduces a Gemalto reader's T=1 set-up byte for byte, bSeq aside", async function () {
    const trace = sharedJson(this, 'traces/gemalto-twin-t1-full-session.json');
    const row = sharedReaders(this).find(({ id }) => id === trace.descriptor);
    const { sent } = await connect(
      { descriptor: row.descriptor, dataRates: row.dataRates, vendorId: 0x08e6, productId: 0x3437 },
      { atr: trace.atr },
    );
    const withoutSeq = (hex) => hex.slice(0, 12) + hex.slice(14);
    const logged = trace.frames
      .filter(({ dir, hex }) => dir === 'out' && /^0[c-f]$/.test(hex.slice(12, 14)))
      .map(({ hex }) => withoutSeq(hex));
    expect(logged).to.have.length(4);
    expect(
      sent.filter((m) => m[0] !== 0x65).map((m) => withoutSeq(m.toString('hex'))),
    ).to.deep.equal(logged);
  });

  describe('voltage', () => {
    it('goes 5 V, 3 V, 1.8 V with the power off between', async () => {
      const { card, sent } = await connect(model({}), { voltages: [1.8] });
      expect(power(sent)).to.deep.equal([1, 'off', 2, 'off', 3]);
      expect(card.voltage).to.equal(1.8);
    });

    it('follows the caller', async () => {
      const { reader, sent } = await open(model({}), { voltages: [5, 3] });
      expect((await reader.connect({ voltage: [1.8, 3, 5] })).voltage).to.equal(3);
      expect(power(sent)).to.deep.equal([3, 'off', 2]);
      await rejectsCode(reader.connect({ voltage: 5 }), 'INVALID_ARGUMENT', /already powered/);
    });

    it('keeps to what the reader has', async () => {
      const { reader, sent } = await open(model({ bVoltageSupport: 2 }));
      await rejectsCode(reader.connect({ voltage: 5 }), 'NOT_SUPPORTED', /does not supply 5 V/);
      await reader.connect();
      expect(power(sent)).to.deep.equal([2]);
    });

    it('leaves the choice to a reader that makes it', async () => {
      const { card, sent } = await connect(model({ dwFeatures: 0x10038 }));
      expect([power(sent), card.voltage]).to.deep.equal([[0], undefined]);
    });

    it('moves on from a voltage that the ATR rules out', async () => {
      const { card } = await connect('acr83', { atr: atrWithTck('80 80 1f 02'), voltages: [5, 3] });
      expect(card.voltage).to.equal(3);
    });

    it('says what was tried on a mute card, and leaves it off', async () => {
      const { reader, sent } = await open(model({}), { voltages: [] });
      await rejectsCode(reader.connect(), 'CARD_MUTE', /tried 5 V, 3 V, 1.8 V/);
      expect(power(sent).at(-1)).to.equal('off');
    });

    it('refuses a damaged ATR', async () => {
      const { reader } = await open(
        'acr83',
        {},
        { wrap: scripted((m) => (m[0] === POWER_ON ? [reply('80', '3b046089')] : undefined)) },
      );
      await rejectsCode(reader.connect(), 'INVALID_ATR', /cut short/);
    });
  });

  describe('negotiation', () => {
    for (const [name, dwFeatures, xfr, parameters] of [
      [
        'does all of it for a plain reader',
        0x10030,
        ['ff119678', '00c101fe3e'],
        ['9610004d002000'],
      ],
      ['leaves PPS to a reader with 80h', 0x100b0, ['00c101fe3e'], ['9610004d002000']],
      ['leaves IFSD to a reader with 400h', 0x104b0, [], ['9610004d002000']],
      ['leaves PPS and parameters to a reader with 40h', 0x100f0, ['00c101fe3e'], []],
      ['runs no T=1 at APDU level', 0x20030, ['ff119678'], ['9610004d002000']],
    ]) {
      it(name, async () => {
        const { card, payloads } = await connect(model({ dwFeatures }), { atr: BOTH });
        expect([payloads(XFR_BLOCK), payloads(SET_PARAMETERS)]).to.deep.equal([xfr, parameters]);
        expect([card.protocol, card.bitRate, (await card.transmit(CHALLENGE)).sw]).to.deep.equal([
          'T=1',
          250000,
          0x9000,
        ]);
      });
    }

    it('sends no PPS when nothing changes', async () => {
      const { payloads } = await connect('acr83-tpdu', { atr: '3b00' });
      expect([payloads(XFR_BLOCK), payloads(SET_PARAMETERS)]).to.deep.equal([[], ['1100000a00']]);
    });

    it("keeps to the reader's fastest rate, and to its table", async () => {
      expect((await connect(model({ dwMaxDataRate: 130000 }))).card.bitRate).to.equal(125000);
      expect(
        (await connect(model({ bNumDataRatesSupported: 2 }, { dataRates: [10752, 62500] }))).card
          .bitRate,
      ).to.equal(62500);
      expect(
        (await connect(model({ bNumDataRatesSupported: 2 }))).card.bitRate,
        'no table after all',
      ).to.equal(250000);
    });

    it('falls back after a reset when PPS fails', async () => {
      const { device, reader, sent } = await open('acr83-tpdu', { atr: BOTH });
      device.inject({ type: 'refuse-pps' });
      expect(await reader.connect()).to.include({ protocol: 'T=1', bitRate: 10753 });
      expect(power(sent)).to.deep.equal([1, 'off', 1]);
    });

    it('uses the card as it comes if it takes no PPS at all', async () => {
      const { device, reader } = await open('acr83-tpdu', { atr: BOTH });
      device.inject({ type: 'refuse-pps', times: Infinity });
      const card = await reader.connect();
      expect([card.protocol, (await card.transmit(CHALLENGE)).sw]).to.deep.equal(['T=0', 0x9000]);
    });

    it('uses the protocol that the caller insists on, or fails', async () => {
      expect(
        await (await open('acr83', { atr: BOTH })).reader.connect({ protocol: 'T=0' }),
      ).to.include({ protocol: 'T=0' });
      await rejectsCode(
        (await open()).reader.connect({ protocol: 'T=0' }),
        'UNSUPPORTED_CARD',
        /offers T=1/,
      );
      await rejectsCode(
        (await open(model({ dwProtocols: 1 }))).reader.connect(),
        'UNSUPPORTED_CARD',
        /needs T=0/,
      );
      await rejectsCode(
        (await open(model({ dwFeatures: 0x20070 }), { atr: BOTH })).reader.connect({
          protocol: 'T=0',
        }),
        'UNSUPPORTED_CARD',
        /only in T=1/,
      );
    });

    it('asks a reader that negotiates by itself which protocol it chose', async () => {
      const { card, payloads } = await connect(model({ dwFeatures: 0x10070, dwProtocols: 1 }), {
        atr: BOTH,
      });
      expect([card.protocol, payloads(GET_PARAMETERS)]).to.deep.equal(['T=0', ['']]);
    });

    it('does without GetParameters if that fails', async () => {
      const { device, reader } = await open(model({ dwFeatures: 0x20070 }), { atr: BOTH });
      device.inject({ type: 'slot-error', bError: 0xfb, on: 'GetParameters', times: Infinity });
      expect((await reader.connect()).protocol).to.equal('T=1');
    });

    it('reports the first failure when nothing helps', async () => {
      const { device, reader } = await open('acr83-tpdu');
      device.inject(
        ...['SetParameters', 'XfrBlock'].map((on) => ({
          type: 'slot-error',
          bError: on === 'XfrBlock' ? 0xfb : 0xfe,
          on,
          times: Infinity,
        })),
      );
      await rejectsCode(
        reader.connect(),
        'READER_ERROR',
        /HW_ERROR.*SetParameters failed with ICC_MUTE/,
      );
    });

    it('clamps IFSD to the reader', async () => {
      for (const [fields, request] of [
        [{ dwMaxIFSD: 1024 }, 'fe'],
        [{ dwMaxIFSD: 48 }, '30'],
        [{ dwMaxCCIDMessageLength: 64 }, '32'],
        [{ dwMaxIFSD: 0 }, undefined],
      ]) {
        const { payloads } = await connect(model(fields));
        expect(payloads(XFR_BLOCK)[1]?.slice(6, 8)).to.equal(request);
      }
    });
  });

  describe('specific mode', () => {
    const specific = (ta1, ta2) => atrWithTck(`90 ${ta1} 11 ${ta2}`);

    it('takes the rate of the ATR with no PPS', async () => {
      const { card, payloads } = await connect('acr83', { atr: specific('95', '81') });
      expect([
        card.bitRate,
        payloads(XFR_BLOCK),
        (await card.transmit(CHALLENGE)).sw,
      ]).to.deep.equal([125000, [], 0x9000]);
    });

    for (const [name, atr, reason] of [
      ['too fast', specific('97', '01'), /500000 bit\/s/],
      ['implicit', specific('95', '11'), /does not state/],
      ['another protocol', specific('11', '0e'), /T=14/],
    ]) {
      it(`gives a warm reset when it is ${name}, and refuses the card if that does not help`, async () => {
        const { reader, chip } = await open('acr83-tpdu', { atr, warmAtr: BOTH });
        const resets = [];
        chip.on('reset', (kind) => resets.push(kind));
        expect((await reader.connect()).atr).to.deep.equal(BOTH);
        expect(resets).to.deep.equal(['cold', 'warm']);
        await rejectsCode(
          (await open('acr83-tpdu', { atr })).reader.connect(),
          'UNSUPPORTED_CARD',
          reason,
        );
      });
    }
  });

  describe("the ACR83's firmware rule", () => {
    for (const [answer, level, version] of [
      [reply('83', '840002000045000000'), 'short-apdu', '4500'],
      [reply('83', '840002000044ff0000'), 'tpdu', '44FF'],
      [reply('83', '84000200004501'), 'short-apdu', '4501'],
      [reply('83', '84000200003031395a'), 'tpdu', '019Z'],
      [reply('83', '840030303849'), 'tpdu', '008I'],
      [reply('83', '84000200014600'), 'tpdu'],
      [reply('83', '8400020000'), 'tpdu'],
      [reply('83', '85000200004600'), 'tpdu'],
      [reply('83', '', '410000'), 'tpdu'],
    ]) {
      it(`${answer.slice(14)} means ${level}`, async () => {
        const { reader } = await open(
          'acr83',
          {},
          { wrap: scripted((m) => (m[0] === 0x6b ? [answer] : undefined)) },
        );
        expect([reader.level, await reader.firmwareVersion().catch(() => undefined)]).to.deep.equal(
          [level, version],
        );
      });
    }

    it('asks again after a failure, and says so if the guess was wrong', async () => {
      const failing = (times) => ({
        wrap: (device) => (
          device.inject({ type: 'slot-error', bError: 0xe0, on: 'Escape', times }),
          device
        ),
      });
      expect((await open('acr83', {}, failing(2))).reader.level).to.equal('short-apdu');
      await rejectsCode(
        (await open('acr83', {}, failing(3))).reader.connect(),
        'CARD_MUTE',
        /firmware could not be read.*'level'/,
      );
    });

    it('yields to the level option', async () => {
      const { card } = await connect(
        model({}, { level: 'short-apdu' }),
        {},
        { level: 'short-apdu' },
      );
      expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);
      expect((await open('acr83', {}, { level: 'tpdu' })).reader.level).to.equal('tpdu');
    });
  });

  it('resets warm and cold, powers off, and reports the status', async () => {
    const { device, reader, card, chip } = await connect('acr83-tpdu');
    const resets = [];
    chip.on('reset', (kind) => resets.push(kind));
    await card.transmit(CHALLENGE);
    await card.reset();
    await card.reset({ cold: true });
    expect([resets, (await card.transmit(CHALLENGE)).sw, await reader.status()]).to.deep.equal([
      ['warm', 'cold'],
      0x9000,
      'active',
    ]);
    await card.powerOff();
    expect(await reader.status()).to.equal('inactive');
    await rejectsCode(card.transmit(CHALLENGE), 'CARD_RESET', /powered off/);
    device.remove();
    expect(await reader.status()).to.equal('absent');
    await rejectsCode(reader.connect(), 'NO_CARD');
  });

  it('sends an escape with no card', async () => {
    const { reader } = await open(
      model({}, { escape: (data) => Buffer.from(data).reverse() }),
      null,
    );
    expect(await reader.escape('0102')).to.deep.equal(bytes('0201'));
  });
});
