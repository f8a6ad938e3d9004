import { expect } from 'chai';
import fc from 'fast-check';
import { parseApdu } from '../../lib/index';
import { rejectsCode, seeded } from '../support/assertions';
import { descriptor, echo, EVERY_MODE, useReaders } from '../support/readers';

const HEADER = { cla: 0, ins: 0xdb, p1: 0x3f, p2: 0xff };
const data = (length) => Buffer.from(Array.from({ length }, (_, i) => i % 251));

describe('commands by their fields', () => {
  const { connect } = useReaders();

  it('go in short form if they can, and else in extended form', async () => {
    const { card, apdus } = await connect('acr83-tpdu', { application: () => '9000' });
    for (const fields of [
      {},
      { ne: 256 },
      { data: '01 02' },
      { data: [1], ne: 1 },
      { ne: 257 },
      { data: [1], ne: 65_536 },
    ])
      await card.transmit({ ...HEADER, ...fields });
    await card.transmit({ ...HEADER, data: data(256) });
    await card.transmit([0, 0xb0, 0, 0, 255]);
    await card.transmit({ ...parseApdu('00b0000001'), p2: 7 });
    expect(apdus.map((apdu) => apdu.replace('00db3fff', '').slice(0, 12))).to.deep.equal([
      '',
      '00',
      '020102',
      '010101',
      '000101',
      '000001010000',
      '000100000102',
      '00b00000ff',
      '00b0000701',
    ]);
  });

  it('are refused with the cause, which quotes no data', async () => {
    const { card, apdus } = await connect();
    for (const [command, cause] of [
      [[0, 0x20, 0, 0x80, 1, 305], /255 at index 5$/],
      [[0, -92, 4, 0], /index 1/],
      [[0, '20', 0, 0], /index 1/],
      [Array(4), /index 0/],
      [[0, 1.5, 0, 0], /index 1/],
      [{ ...HEADER, p2: undefined }, /p2 must be/],
      [{ ...HEADER, cla: 256 }, /cla must be/],
      [{ ...HEADER, le: 0 }, /no option 'le'/],
      [{ ...HEADER, ne: 65_537 }, /ne must be/],
      [{ ...HEADER, data: data(65_536) }, /length of data/],
      [{ ...HEADER, data: 1234 }, /data must be/],
      [null, /must be a Buffer/],
    ])
      await rejectsCode(card.transmit(command), 'INVALID_APDU', cause);
    expect(apdus).to.deep.equal([]);
  });
});

describe('command chaining', () => {
  const { connect } = useReaders();
  const CHAIN = { chain: true };
  const lastEchoes = (apdu) => (apdu[0] & 0x10 ? '9000' : echo(apdu.subarray(0, 4)));

  for (const { model, protocol } of [
    ...EVERY_MODE,
    { model: { descriptor: descriptor({ dwMaxCCIDMessageLength: 80 }) }, protocol: 'T=0' },
  ]) {
    it(`carries any data in short commands: ${protocol} on ${model.descriptor ? 'a small reader' : model}`, async () => {
      const { card, apdus } = await connect(model, { protocol, application: lastEchoes });
      const lengths = fc.oneof(
        fc.constantFrom(255, 256, 510, 511),
        fc.integer({ min: 1, max: 1500 }),
      );
      await fc.assert(
        fc.asyncProperty(lengths, async (length) => {
          const response = await card.transmit({ ...HEADER, data: data(length), ne: 256 }, CHAIN);
          const parts = apdus.splice(0).map((apdu) => parseApdu(apdu));
          expect(Buffer.concat(parts.map((part) => part.data))).to.deep.equal(data(length));
          expect(parts.map(({ cla }) => cla).join()).to.match(/^(16,)*0$/);
          expect(parts.some(({ extended, cla, ne }) => extended || (cla && ne))).to.equal(false);
          expect(response.data.toString('hex')).to.equal('00db3fff');
        }),
        seeded(15),
      );
    });
  }

  it('is named by the error that the ACR83 gives without it', async () => {
    const { card } = await connect();
    await rejectsCode(
      card.transmit({ ...HEADER, data: data(266) }),
      'NOT_SUPPORTED',
      /{ chain: true }/,
    );
    for (const cla of [0x90, 0xef, 0xff])
      await rejectsCode(card.transmit({ ...HEADER, cla, data: data(266) }, CHAIN), 'INVALID_APDU');
    expect((await card.transmit('00d60000000001aa', CHAIN)).sw).to.equal(0x9000);
  });

  it('lets no other caller in between', async () => {
    const { card, apdus } = await connect('acr83', { application: () => '9000' });
    await Promise.all([1, 2].map((p2) => card.transmit({ ...HEADER, p2, data: data(600) }, CHAIN)));
    expect(apdus.map((apdu) => apdu[7]).join('')).to.equal('111222');
  });

  it('stops at the first refusal, and never repeats a part', async () => {
    const answers = ['9000', '6a80', '9000', '6c10'];
    const { card, apdus } = await connect('acr83', { application: () => answers.shift() });
    expect((await card.transmit({ ...HEADER, data: data(1000) }, CHAIN)).sw).to.equal(0x6a80);
    expect((await card.transmit({ ...HEADER, data: data(300), ne: 1 }, CHAIN)).sw).to.equal(0x6c10);
    expect(apdus).to.have.length(4);
  });

  it('keeps every part of a masked command out of the log', async () => {
    const log = [];
    const logger = { trace: (fields) => log.push(JSON.stringify(fields)), debug() {} };
    const mask = ({ cla, ins }) => ({ command: cla === 0 && ins === 0xdb });
    const { card } = await connect('acr83', { application: () => '9000' }, { logger, mask });
    await card.transmit({ ...HEADER, data: Buffer.alloc(300, 0xc7) }, CHAIN);
    expect(log.join()).to.include('10db3fff**').and.not.include('c7c7');
  });
});
