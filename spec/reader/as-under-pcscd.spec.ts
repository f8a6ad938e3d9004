/** Cards, readers and commands that break the letter of a standard, and work under pcscd. */
import { expect } from 'chai';
import { parseAtr } from '../../lib';
import { quirkOf } from '../../lib/discovery/quirk-table';
import { simulateCard } from '../../lib/simulator';
import { bytes, rejectsCode, throwsCode } from '../support/assertions';
import {
  atrWithTck,
  CHALLENGE,
  descriptor,
  echo,
  eventsOf,
  MODELS,
  overriding,
  reply,
  scripted,
  useReaders,
} from '../support/readers';
import { modelOf, realReader } from '../support/real-readers';
import { sharedReaders } from '../support/shared';

const [SET_PARAMETERS, POWER_ON, POWER_OFF, GET_SLOT_STATUS, XFR_BLOCK] = [
  0x61, 0x62, 0x63, 0x65, 0x6f,
];
const model = (fields = {}, rest = {}) => ({ descriptor: descriptor(fields), ...rest });
const types = (sent) => sent.map((message) => message[0].toString(16)).join(' ');
const works = async (card) => expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);

describe('as under pcscd,', () => {
  const { open, connect } = useReaders();

  describe('an ATR', () => {
    for (const [atr, fault, protocol] of [
      ['3b800101', /TCK is 01, but the bytes before it give 81/, 'T=1'],
      ['3b046089', /cut short/, undefined],
      ['3b80801f', /cut short/, undefined],
      ['3b8001', /TCK is missing/, 'T=1'],
      ['3b848001ab', /cut short/, 'T=1'],
      ['3b808100', /TCK is missing/, 'T=1'],
    ]) {
      it(`${atr} ${protocol ? 'connects, and its fault is reported' : 'is refused'}`, async () => {
        const logged = [];
        const logger = { trace() {}, debug: ({ cause }) => logged.push(cause) };
        const { reader } = await open('acr83-tpdu', { atr }, { logger });
        throwsCode(() => parseAtr(atr), 'INVALID_ATR');
        if (!protocol) return rejectsCode(reader.connect(), 'INVALID_ATR');
        const card = await reader.connect();
        await card.reset();
        await works(card);
        expect([card.protocol, card.atr.toString('hex')]).to.deep.equal([protocol, atr]);
        expect(card.parsedAtr.fault).to.match(fault);
        expect(logged.join()).to.match(fault);
      });
    }
  });

  describe('a raw command', () => {
    const answering = (seen) =>
      scripted((m) =>
        m[0] === XFR_BLOCK
          ? (seen.push(m.toString('hex', 10)), [reply('80', 'af0401')])
          : undefined,
      );

    it('goes to a contactless card although it is no APDU', async function () {
      const seen = [];
      const { card } = await connect(
        realReader(this, 'ACR122U_PICC'),
        { atr: '3b8180018080' },
        { wrap: answering(seen) },
      );
      const commands = ['60', 'af', '0a00', '5a2000', `af24${'c3'.repeat(15)}`];
      for (const command of commands) await card.transmit(command, { raw: true });
      expect(seen).to.deep.equal(commands);
      await rejectsCode(card.transmit('60'), 'INVALID_APDU');
    });

    it('of one byte goes in a T=1 block, but not as part of a T=0 header', async () => {
      const { card } = await connect('acr83-tpdu', { application: echo });
      expect((await card.transmit('60', { raw: true })).data).to.deep.equal(bytes('60'));
      const t0 = await connect('acr83-tpdu', { protocol: 'T=0' });
      await rejectsCode(t0.card.transmit('60', { raw: true }), 'INVALID_APDU');
    });
  });

  it('every reader that states 263 bytes takes a command with Lc FFh', async function () {
    const rows = sharedReaders(this).filter(
      (row) => bytes(row.descriptor).readUInt32LE(44) === 263,
    );
    expect(rows).to.have.length(9);
    for (const row of rows) {
      const protocol = bytes(row.descriptor)[6] & 1 ? 'T=0' : 'T=1';
      const { card } = await connect(modelOf(row), { protocol });
      expect((await card.transmit(`00d60000ff${'ab'.repeat(255)}`)).sw, row.id).to.equal(0x9000);
    }
  });

  it('an escape is tried although it is longer than a small dwMaxCCIDMessageLength', async () => {
    const wrap = scripted((m) => (m[0] === 0x6b ? [reply('83', '01')] : undefined));
    const { reader } = await open(model({ dwMaxCCIDMessageLength: 64 }), {}, { wrap });
    expect(await reader.escape('ab'.repeat(100))).to.deep.equal(bytes('01'));
  });

  describe('a card in specific mode', () => {
    const atr = '3bdf96ff910131fe4680319052410264050200ac73d622c017';

    it('runs in a reader that sets the rate itself and states a placeholder', async function () {
      const { card, sent } = await connect(realReader(this, 'ReinerSCT_cyberJack_go'), { atr });
      await works(card);
      expect(sent.filter((m) => m[0] === POWER_ON)).to.have.length(1);
    });

    it('is left to a reader that runs more than it claims, once a warm reset has not helped', async () => {
      const understating = (device) => {
        const configuration = Buffer.from(device.descriptors.configuration);
        configuration.writeUInt32LE(10_752, 18 + 23);
        return { ...overriding(device, {}), descriptors: { ...device.descriptors, configuration } };
      };
      const { card, sent } = await connect(model(), { atr }, { wrap: understating });
      await works(card);
      expect([card.bitRate, types(sent).replaceAll('65 ', '')]).to.deep.equal([
        250_000,
        '62 62 61 6f 6f',
      ]);
    });

    it('is still brought down to the rate that the Alcor AU9540 can bear', async function () {
      const warmAtr = atrWithTck('90 18 91 01 31 fe 46');
      const { card } = await connect(realReader(this, 'AU9540'), { atr, warmAtr });
      await works(card);
      expect(card.bitRate).to.equal(119_355);
    });

    it('is given a warm reset where the reader refuses its rate', async () => {
      const warmAtr = atrWithTck('80 01');
      await works(
        (await connect(model({ dwFeatures: 0x204b0, dwMaxDataRate: 20_000 }), { atr, warmAtr }))
          .card,
      );
    });

    it('runs at the default rate if its own is a reserved one', async () => {
      await works((await connect(model(), { atr: atrWithTck('90 10 11 01') })).card);
    });
  });

  it('an answer of one byte is passed on with raw, and only then', async () => {
    const wrap = scripted(([type]) => (type === XFR_BLOCK ? [reply('80', 'ae')] : undefined));
    const { card } = await connect(model({ dwFeatures: 0x2_00ba }), {}, { wrap });
    expect(await card.transmit('5a000000', { raw: true })).to.deep.equal({
      data: bytes('ae'),
      sw: -1,
    });
    await rejectsCode(card.transmit('5a000000'), 'OUTCOME_UNKNOWN');
  });

  it('a malformed PIN command is held back in every class', async () => {
    const { card, apdus } = await connect();
    for (const cla of ['00', '41', '4f', '61', 'a4', 'bc', 'c1', 'ff'])
      await rejectsCode(card.transmit(`${cla}2000800831323334`, { raw: true }), 'INVALID_APDU');
    expect(apdus).to.deep.equal([]);
  });

  describe('a false slot status', () => {
    /** Gives this answer to GetSlotStatus until the reader has had a power-off, or for ever. */
    const lying = (status, isCured = true) => {
      let cured = false;
      return scripted(([type]) => {
        cured ||= isCured && type === POWER_OFF;
        return type === GET_SLOT_STATUS && !cured ? [reply('81', '', status)] : undefined;
      });
    };

    for (const status of ['410000', '420000', '42fe00', '020000']) {
      for (const isCured of [true, false]) {
        it(`of ${status}, ${isCured ? 'until a power-off' : 'for ever'}, gives way to the power-on`, async () => {
          const { reader, card } = await connect(model(), {}, { wrap: lying(status, isCured) });
          await card.reset();
          await works(await reader.connect());
          await works(card);
          expect([reader.cardPresent, await reader.status()]).to.deep.equal([true, 'active']);
        });
      }
    }

    it('does not hide that the card has gone', async () => {
      const { reader, card, device } = await connect(
        model({}, { interrupt: false }),
        {},
        { wrap: lying('020000', false) },
      );
      device.remove();
      await rejectsCode(card.transmit(CHALLENGE), 'CARD_REMOVED');
      await rejectsCode(reader.connect(), 'NO_CARD');
    });

    it("does not let a reset take the next card for this one, and give it this one's PIN", async () => {
      const { reader, card, device } = await connect(
        model({}, { interrupt: false }),
        {},
        { wrap: lying('020000', false) },
      );
      device.remove();
      device.insert(simulateCard());
      await rejectsCode(card.reset(), 'CARD_RESET', /does not tell/);
      await rejectsCode(card.transmit(CHALLENGE), 'CARD_RESET');
      await works(await reader.connect());
    });

    // The first two are an ACR122U's own: nfcpy issue 105 and libnfc issue 532.
    for (const [atr, status] of [
      ['3b00', '028100'],
      ['3b00', '000000'],
      ['3b8180018080', '020000'],
    ]) {
      it(`is believed where the power-on gives ${atr} with status ${status}`, async () => {
        let isEmpty = true;
        const wrap = scripted(([type]) =>
          type === POWER_ON && isEmpty ? [reply('80', atr, status)] : undefined,
        );
        const { reader, device } = await open(model(), null, { wrap });
        await rejectsCode(reader.connect(), 'NO_CARD');
        expect(reader.cardPresent).to.equal(false);
        isEmpty = false;
        const waiting = reader.waitForCard();
        device.insert(simulateCard());
        await works(await waiting);
      });
    }

    it('is not suspected for long of a slot that is empty', async () => {
      const { reader, sent } = await open(model(), null);
      await rejectsCode(reader.connect(), 'NO_CARD');
      await reader.close();
      expect(types(sent)).to.equal('65 65 63 62');
    });

    it('makes no card of a careless refusal of the power-on', async () => {
      const wrap = scripted(([type]) =>
        type === POWER_ON ? [reply('80', '', '41fe00')] : undefined,
      );
      const { reader } = await open(model(), null, { wrap });
      const events = eventsOf(reader);
      await rejectsCode(reader.connect(), 'NO_CARD');
      await new Promise(setImmediate);
      expect(events).to.deep.equal([]);
    });
  });

  describe('a power-on', () => {
    for (const [name, reader] of [
      ['072f:b101', model({}, { vendorId: 0x072f, productId: 0xb101 })],
      ...MODELS.map((it) => [it, it]),
    ]) {
      it(`is repeated on ${name}, in a reset too`, async () => {
        const opened = await open(reader, { voltages: [5] });
        const failOnce = () =>
          opened.device.inject({ type: 'slot-error', bError: 0xfe, on: 'IccPowerOn' });
        failOnce();
        const card = await opened.reader.connect();
        for (const cold of [false, true]) {
          failOnce();
          await card.reset({ cold });
          await works(card);
        }
      });
    }

    it('follows a power-off on the Kobil IDToken, in a warm reset too', async () => {
      const { card, sent } = await connect(
        model({ dwFeatures: 0x2047a }, { vendorId: 0x0d46, productId: 0x301d }),
      );
      sent.length = 0;
      await card.reset();
      expect(types(sent)).to.equal('65 63 62');
    });

    it('goes through the voltages on a reader that lists none', async () => {
      const wrap = scripted((m) =>
        m[0] === POWER_ON && m[7] === 0 ? [reply('80', '', '410700')] : undefined,
      );
      expect((await connect(model({ bVoltageSupport: 0 }), {}, { wrap })).card.voltage).to.equal(5);
    });
  });

  it('a table of data rates is asked for by its exact length', async function () {
    const lengths = [];
    const wrap = (device) =>
      overriding(device, {
        control: (setup) => (lengths.push(setup.wLength), device.control(setup)),
      });
    await connect(realReader(this, 'AU9540'), {}, { wrap });
    expect(lengths).to.deep.equal([4 * 53]);
  });

  it("the ACR1281U's contact slot carries an extended APDU", async function () {
    const { card } = await connect(realReader(this, 'ACS_ACR1281U'));
    expect((await card.transmit(`00d60000000400${'ab'.repeat(1024)}`)).sw).to.equal(0x9000);
  });

  it('the ACR122U gets a power-off before anything else, until it takes one', async function () {
    let refusals = 2;
    const seen = [];
    const wrap = scripted(
      (m) => (
        seen.push(m),
        m[0] === POWER_OFF && refusals-- > 0 ? [reply('81', '', '42fe00')] : undefined
      ),
    );
    await open(realReader(this, 'ACR122U_PICC', { bcdDevice: 0x0206 }), {}, { wrap });
    expect(types(seen)).to.match(/^(65 )?63 63 63 65$/);
  });

  it("ACS's readers have the slots that acsccid gives them", async () => {
    const { reader } = await open(
      model({}, { vendorId: 0x072f, productId: 0x1280 }),
      {},
      { slot: 0 },
    );
    await reader.close();
    await rejectsCode(
      open(model({ bMaxSlotIndex: 3 }, { vendorId: 0x072f, productId: 0xb301 }), {}, { slot: 1 }),
      'NO_READER',
    );
    const sams = model(
      { bMaxSlotIndex: 1, dwFeatures: 0x4047a },
      { vendorId: 0x072f, productId: 0x2234 },
    );
    const levels = [
      (await open(sams)).reader.level,
      (await open(sams, {}, { slot: 1 })).reader.level,
    ];
    expect(levels).to.deep.equal(['extended-apdu', 'short-apdu']);
    expect(quirkOf({ idVendor: 0x072f, idProduct: 0x8207, bcdDevice: 0 })).to.include({
      ccid: true,
    });
  });

  describe('a slow T=1 card', () => {
    const OPENPGP_1 = '3bfa1300ff813180450031c173c00100009000b1';
    const bBWIs = (sent) => sent.filter((m) => m[0] === XFR_BLOCK).map((m) => m[7]);

    it('gets BWI 7 if it is an OpenPGP 1.x card, at any level', async () => {
      for (const name of MODELS)
        expect((await connect(name, { atr: OPENPGP_1 })).payloads(SET_PARAMETERS)).to.deep.equal([
          '1310ff75008000',
        ]);
    });

    it("gets as long from the reader as from the caller, for the command's last block", async () => {
      const { card, sent, device } = await connect('acr83-tpdu', {
        atr: atrWithTck('80 81 31 20 45'),
        application: () => '9000',
      });
      const long = `00470000 28 ${'ab'.repeat(40)}`;
      for (const [timeoutMs, expected] of [
        [undefined, 0],
        [1000, 0],
        [60_000, 43],
        [3_600_000, 255],
      ]) {
        sent.length = 0;
        await card.transmit(long, { timeoutMs });
        expect(bBWIs(sent)).to.deep.equal([0, expected]);
      }
      sent.length = 0;
      device.inject({ type: 'wtx', multiplier: 50 });
      await card.transmit(CHALLENGE, { timeoutMs: 60_000 });
      expect(bBWIs(sent)).to.deep.equal([43, 50]);
    });
  });

  it('the rate is the agreed one where a reader answers SetParameters with zeros', async () => {
    const zeros = (device) =>
      overriding(device, {
        read: async (endpoint, length) => {
          const read = await device.read(endpoint, length);
          return read[0] === 0x82 ? Buffer.from(read).fill(0, 10) : read;
        },
      });
    expect(
      (await connect(model({ dwFeatures: 0x100b0 }), { protocol: 'T=0' }, { wrap: zeros })).card
        .bitRate,
    ).to.equal(250_000);
    const { card } = await connect(
      model({ dwFeatures: 0x10070 }),
      { atr: atrWithTck('90 96 80 01') },
      { wrap: zeros },
    );
    expect(card.bitRate).to.equal(undefined);
  });
});
