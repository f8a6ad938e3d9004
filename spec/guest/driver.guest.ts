/** The driver through libusb and the kernel. */
import { expect } from 'chai';
// The modules, whose coverage counts. The other guest tests use the bundle that is shipped.
import { listReaders } from '../../lib/discovery/list';
import { openReader } from '../../lib/reader/open';
import { rejectsCode } from '../support/assertions';
import { CHALLENGE, descriptor, EVERY_MODE, PIV } from '../support/readers';
import { attachReader, ccid, cleanUp, run, waitFor } from './support';

const QEMU = { vendorId: 0x08e6, productId: 0x4433 };
const SELECT = '00a4040007a0000000790100';

describe("the driver with QEMU's reader", () => {
  afterEach(cleanUp);

  it('sends an APDU from the command line, with no pcscd', async () => {
    expect((await run('pidof', ['pcscd'])).stdout).to.equal('');
    const { status, stdout } = await ccid(['send', SELECT, '00a4040007a0000000790999']);
    expect([status, stdout]).to.match(/^0,([0-9a-f]{2})*9000\n6a82\n$/);
  });

  it('lists it, reads from its card, and resets the card', async () => {
    const [info] = await listReaders(QEMU);
    expect(info).to.include({ name: 'QEMU USB CCID', slot: 0, unsupported: undefined });
    const reader = await openReader(info);
    try {
      const card = await reader.connect();
      expect([reader.level, card.protocol, card.atr[0]]).to.deep.equal(['tpdu', 'T=0', 0x3b]);
      for (const cold of [false, true]) {
        await card.reset({ cold });
        const raw = await card.transmit(SELECT, { raw: true });
        const followed = await card.transmit(SELECT);
        expect([raw.sw >> 8, followed.sw, followed.data.length]).to.deep.equal([
          0x61,
          0x9000,
          raw.sw & 0xff,
        ]);
      }
      await rejectsCode(openReader(QEMU), 'READER_BUSY', /This process/);
    } finally {
      await reader.close();
    }
  });
});

describe('the driver with a simulated reader attached by USB/IP', () => {
  const readers = [];
  const open = async (options) => readers[readers.push(await openReader(options)) - 1];
  afterEach(async () => {
    await Promise.all(readers.splice(0).map((reader) => reader.close()));
    await cleanUp();
  });

  for (const { model, protocol } of EVERY_MODE) {
    it(`${model} ${protocol}: APDUs, PIN entry, faults and removal`, async () => {
      const device = await attachReader({ model, card: { protocol } });
      const reader = await open({ vendorId: 0x072f });
      const card = await reader.connect();
      expect([reader.level, card.protocol, card.bitRate]).to.deep.equal([
        model === 'acr83' ? 'short-apdu' : 'tpdu',
        protocol,
        250000,
      ]);

      // With 52 bytes, or 48 in a T=1 block, the reply fills its last packet exactly.
      const data = Buffer.from(Array.from({ length: 255 }, (_, i) => i));
      await card.transmit(Buffer.of(0, 0xd6, 0, 0, 255, ...data));
      for (const length of [48, 52, 116, 255]) {
        expect((await card.transmit(Buffer.of(0, 0xb0, 0, 0, length))).data).to.deep.equal(
          data.subarray(0, length),
        );
      }

      await device.press('000000', 'enter');
      expect(await card.verifyPin(PIV)).to.include({ status: 'wrong', triesLeft: 2 });
      await rejectsCode(card.verifyPin({ ...PIV, signal: AbortSignal.timeout(300) }), 'ABORTED');
      for (const type of ['stall', 'lost-reply']) {
        await card.transmit(CHALLENGE);
        await device.inject({ type, on: 'XfrBlock' });
        await rejectsCode(card.transmit(CHALLENGE, { timeoutMs: 1000 }), 'OUTCOME_UNKNOWN');
      }
      await device.inject(
        { type: 'stale-reply' },
        { type: 'split-reply' },
        { type: 'empty-packet' },
      );
      expect(await card.pinStatus(PIV)).to.include({ triesLeft: 2 });

      await device.remove();
      await waitFor('the interrupt pipe', () => !reader.cardPresent);
      await rejectsCode(card.transmit(CHALLENGE), 'CARD_REMOVED');
    });
  }

  it('finds a vendor-class reader by id or quirk, and lists what it cannot open', async () => {
    const odd = { descriptor: descriptor(), interfaceClass: 0xff, descriptorAfterEndpoints: true };
    await attachReader({ model: { ...odd, vendorId: 0x04e6, productId: 0x5120 } });
    await attachReader({ model: { ...odd, productId: 2 } });
    await attachReader({ model: { descriptor: descriptor(), interfaceProtocol: 2, productId: 3 } });
    const ids = async (quirks?) =>
      (await listReaders({ quirks })).map(({ productId }) => productId);
    expect(await ids()).to.have.members([0x4433, 0x5120, 3]);
    expect(await ids([{ vendorId: 0x1209, ccid: true, evidence: 'this test' }])).to.have.members([
      0x4433, 0x5120, 2, 3,
    ]);
    await rejectsCode(openReader(), 'AMBIGUOUS_READER', /^2 readers/);
    await rejectsCode(openReader({ productId: 3 }), 'UNSUPPORTED_READER', /ICCD/);
    expect(
      (await (await (await open({ vendorId: 0x04e6 })).connect()).transmit(CHALLENGE)).sw,
    ).to.equal(0x9000);

    const listed = (await ccid(['list', '--json'])).stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    const { index } = listed.find(({ productId }) => productId === 3);
    const info = await ccid(['info', '--reader', String(index)]);
    expect([
      info.status,
      info.stdout.includes('dwFeatures'),
      info.stderr.includes('ICCD'),
    ]).to.deep.equal([1, true, true]);
  });

  it('uses the slots of two interfaces at once', async () => {
    const device = await attachReader({
      model: { descriptor: [descriptor({ bMaxSlotIndex: 1 }), descriptor()] },
    });
    await device.insert({ protocol: 'T=0' }, 1);
    await device.insert({}, 2);
    const slots = await Promise.all((await listReaders({ vendorId: 0x1209 })).map(open));
    const cards = await Promise.all(slots.map((slot) => slot.connect()));
    await Promise.all(cards.map((card, i) => card.transmit(Buffer.of(0, 0xd6, 0, 0, 1, i))));
    await slots[0].close();
    const answers = await Promise.all(cards.slice(1).map((card) => card.transmit('00b0000001')));
    expect(answers.map(({ data }) => data[0])).to.deep.equal([1, 2]);
  });
});
