/** Pads and cards on which the right PIN could be counted as a wrong one. */
import { expect } from 'chai';
import { bytes, rejectsCode } from '../support/assertions';
import { descriptor, EVERY_MODE, PIV, reply, scripted, useReaders } from '../support/readers';
import { modelOf, realReader } from '../support/real-readers';
import { sharedReaders } from '../support/shared';

const [SECURE, ESCAPE] = [0x69, 0x6b];
const OPENPGP = { format: 'openpgp', reference: 0x81 };
const SELECT_OPENPGP = '00a4040006d27600012401';
const VERIFY_PIN_DIRECT = 0x42330006;

describe('the right PIN', () => {
  const { connect } = useReaders();

  /** The escapes and the Secure that a PIN entry sends. */
  async function sentBy(model, enter) {
    const sent = [];
    const wrap = scripted((message) => {
      if (message[0] !== SECURE && message[0] !== ESCAPE) return undefined;
      sent.push(message.toString('hex', 10));
      return [message[0] === SECURE ? reply('80', '', '40ef00') : reply('83')];
    });
    await enter((await connect(model, {}, { wrap })).card);
    return sent;
  }

  it('is padded on the SPR532, whose escape is only for digits appended to a bare header', async function () {
    const model = realReader(this, 'SPR532');
    const part10 = (blockString, apdu) => (card) =>
      card.control(
        VERIFY_PIN_DIRECT,
        `00 00 82 ${blockString} 00 0806 02 01 0904 00 000000 0${(apdu.length / 2).toString(16)}000000 ${apdu}`,
      );
    for (const [enter, hasEscape] of [
      [(card) => card.verifyPin(PIV), false],
      [(card) => card.changePin(PIV), false],
      [(card) => card.verifyPin({ format: 'iso9564-2', reference: 1 }), false],
      [(card) => card.verifyPin({ ...OPENPGP, length: 6 }), false],
      [part10('08', `0020008008${'ff'.repeat(8)}`), false],
      [part10('40', '00200081'), false],
      [(card) => card.verifyPin(OPENPGP), true],
      [(card) => card.changePin(OPENPGP), true],
      [part10('00', '00200081'), true],
    ]) {
      expect((await sentBy(model, enter)).slice(0, -1), String(enter)).to.deep.equal(
        hasEscape ? ['800200'] : [],
      );
    }
  });

  it('gets a zero Lc and at most 15 digits on every Cherry pad', async function () {
    const pads = sharedReaders(this).filter(
      (row) => /^046a:(?!00a7)/.test(row.usbId) && bytes(row.descriptor)[52] & 1,
    );
    expect(pads.length).to.be.above(8);
    for (const row of pads) {
      const [secure] = await sentBy(modelOf(row), (card) => card.verifyPin(OPENPGP));
      expect([secure.slice(10, 14), secure.slice(30)], row.id).to.deep.equal([
        '0f06',
        '0020008100',
      ]);
    }
  });

  it("may be as long as a Cherry pad's advertised limit, if the caller says so", async function () {
    const model = realReader(this, 'Cherry_KC_1000_SC');
    for (const [limits, expected] of [
      [{ maxLength: 32 }, '2006'],
      [{ minLength: 20 }, '1414'],
    ]) {
      const [secure] = await sentBy(model, (card) => card.verifyPin({ ...OPENPGP, ...limits }));
      expect(secure.slice(10, 14)).to.equal(expected);
    }
    await rejectsCode(
      sentBy(model, (card) => card.verifyPin({ ...OPENPGP, maxLength: 33 })),
      'INVALID_PIN_FORMAT',
      /to 32 digits/,
    );
  });

  describe('on an OpenPGP card', () => {
    const KDF = `810103820108830400080000${'ab'.repeat(78)}`;
    const withObject = (answer, protocol = 'T=1') => ({
      protocol,
      application: (apdu) => (apdu[1] === 0xca ? answer : '9000'),
    });
    const SIX = { ...OPENPGP, length: 8 };
    const template = `0020008208${'ff'.repeat(8)}`;

    for (const { model, protocol } of EVERY_MODE) {
      it(`is not asked for where the card wants its hash: ${model}, ${protocol}`, async () => {
        const { card, payloads } = await connect(model, withObject(`${KDF}9000`, protocol));
        const refused = async (entry) =>
          expect(await rejectsCode(entry, 'NOT_SUPPORTED', /KDF.*No try was spent/)).to.include({
            mayHaveRun: false,
          });
        await refused(card.verifyPin(SIX));
        await refused(card.verifyPin({ ...SIX, reference: 0x83 }));
        await refused(card.changePin(SIX));
        await refused(card.changePin({ ...SIX, unblock: true }));
        await card.transmit(SELECT_OPENPGP);
        await refused(card.verifyPin({ format: { template, encoding: 'ascii' } }));
        await refused(
          card.control(
            VERIFY_PIN_DIRECT,
            `00 00 82 08 00 0806 02 01 0904 00 000000 0d000000 ${template}`,
          ),
        );
        expect(payloads(SECURE)).to.deep.equal([]);
      });
    }

    it('is not asked for after a reset, a partial SELECT, or on a card with no other application', async () => {
      const ZEITCONTROL_3 = '3BDA18FF81B1FE751F030031F573C001600090001C';
      const GNUK = '3BDA11FF81B1FE551F0300318473800180009000E4';
      for (const [atr, prepare] of [
        [undefined, (card) => card.transmit(SELECT_OPENPGP).then(() => card.reset())],
        [undefined, (card) => card.transmit('00a4040004d276000100')],
        [ZEITCONTROL_3, () => undefined],
        [GNUK, () => undefined],
      ]) {
        const { card } = await connect('acr83', { ...withObject(`${KDF}9000`), atr });
        await prepare(card);
        await rejectsCode(
          card.verifyPin({ format: { template, encoding: 'ascii' } }),
          'NOT_SUPPORTED',
          /KDF/,
        );
      }
    });

    it('is not asked for where the object comes with its tag', async () => {
      const { card } = await connect('acr83', withObject(`f95a${KDF}9000`));
      await rejectsCode(card.verifyPin(SIX), 'NOT_SUPPORTED', /KDF/);
    });

    for (const answer of ['8101009000', '9000', '6a88', '6d00']) {
      it(`is asked for where the card answers ${answer} about KDF`, async () => {
        const { card, device, apdus } = await connect('acr83', withObject(answer));
        device.keypad.press('12345678', 'enter');
        expect((await card.verifyPin(SIX)).status).to.equal('ok');
        expect(apdus).to.deep.equal(['00ca00f900', '00200081083132333435363738']);
      });
    }

    it('is known not to have gone out when the question about KDF is lost', async () => {
      const { card, device, payloads } = await connect({
        descriptor: descriptor({ dwFeatures: 0x2047a }),
      });
      device.inject({ type: 'lost-reply', on: 'XfrBlock' });
      expect(
        await rejectsCode(card.verifyPin({ ...OPENPGP, timeoutMs: 30 }), 'TIMEOUT'),
      ).to.include({ mayHaveRun: false });
      expect(payloads(SECURE)).to.deep.equal([]);
    });

    it('brings no question to another kind of card with the same reference', async () => {
      const { card, device, apdus } = await connect();
      device.keypad.press('123456', 'enter');
      await card.transmit('00a4040005a000000308');
      await card.verifyPin({ ...PIV, reference: 0x81 });
      expect(apdus.map((apdu) => apdu.slice(2, 4))).to.deep.equal(['a4', '20']);
    });
  });
});
