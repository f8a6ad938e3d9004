import { expect } from 'chai';
import { descriptor, reply, scripted, useReaders } from '../support/readers';

const ESCAPE = '0500200000' + '20'.repeat(32);
const QUICK = { timeoutMs: 20 };
const code = (number) => 0x4200_0000 + number;

const ACTIONS = {
  escape: ({ reader }, options) => reader.escape(ESCAPE, options),
  display: ({ reader }, options) => reader.display('Hello', options),
  readKeys: ({ reader }, options) => reader.readKeys(options),
  'the escape control': ({ reader }, options) => reader.control(code(3500), ESCAPE, options),
  "a card's control": ({ card }, options) => card.control(code(1), ESCAPE, options),
  'the display control': ({ reader }, options) => reader.control(code(2079), '41', options),
  'an escape as a pseudo-APDU': ({ card }, options) =>
    card.transmit(`ffc2011325${ESCAPE}`, options),
};

describe('mayHaveRun', () => {
  const { connect } = useReaders();
  const failure = (promise) =>
    promise.then(
      () => expect.fail('it succeeded'),
      (error) => error,
    );

  for (const [name, act] of Object.entries(ACTIONS)) {
    it(`is true when the reply to ${name} is lost, and the code stays`, async () => {
      const opened = await connect();
      opened.device.inject({ type: 'lost-reply', on: 'Escape' });
      expect(await failure(act(opened, QUICK))).to.include({ code: 'TIMEOUT', mayHaveRun: true });
    });

    it(`is true when the reader is unplugged during ${name}`, async () => {
      const opened = await connect();
      opened.device.once('command', () => opened.device.unplug());
      expect(await failure(act(opened))).to.include({ code: 'READER_REMOVED', mayHaveRun: true });
    });

    it(`is false when ${name} is refused, or ends in the queue`, async () => {
      const opened = await connect();
      opened.device.inject({ type: 'slot-error', bError: 0, on: 'Escape' });
      expect(await failure(act(opened))).to.include({ code: 'NOT_SUPPORTED', mayHaveRun: false });
      opened.device.inject({ type: 'slow-reply', ms: 40 });
      const [, error] = await Promise.all([
        opened.reader.status(),
        failure(act(opened, { timeoutMs: 1 })),
      ]);
      expect(error).to.include({ code: 'TIMEOUT', mayHaveRun: false });
    });
  }

  it("is true when another reader's escape fails on the way to the card", async () => {
    const { device, reader } = await connect({
      vendorId: 1,
      productId: 2,
      descriptor: descriptor(),
    });
    device.inject({ type: 'slot-error', bError: 0xfe, on: 'Escape' });
    expect(await failure(reader.escape('ff00000003d44001'))).to.include({
      code: 'CARD_MUTE',
      mayHaveRun: true,
      bError: 0xfe,
    });
  });

  it('is false for a vendor command that the ACR83 refuses, and true for half a reply', async () => {
    for (const [answer, mayHaveRun] of [
      ['8500000001', false],
      ['8500', true],
    ]) {
      const wrap = scripted((command) => (command[10] === 5 ? [reply('83', answer)] : undefined));
      const { reader } = await connect('acr83', {}, { wrap });
      expect(await failure(reader.display('Hello'))).to.include({ mayHaveRun });
    }
  });

  for (const [name, on] of [
    ['reset', 'IccPowerOn'],
    ['powerOff', 'IccPowerOff'],
  ]) {
    it(`is true when the reply to ${name} is lost`, async () => {
      const { device, card } = await connect();
      device.inject({ type: 'lost-reply', on });
      expect(await failure(card[name]({ timeoutMs: 60 }))).to.include({
        code: 'TIMEOUT',
        mayHaveRun: true,
      });
    });
  }

  it('is false for questions, which change nothing', async () => {
    const { device, reader } = await connect();
    for (const ask of ['firmwareVersion', 'status']) {
      device.inject({ type: 'lost-reply', on: ask === 'status' ? 'GetSlotStatus' : 'Escape' });
      expect(await failure(reader[ask](QUICK))).to.include({ code: 'TIMEOUT', mayHaveRun: false });
    }
  });
});
