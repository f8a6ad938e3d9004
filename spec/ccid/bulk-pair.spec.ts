/** When a read is posted, and how long it is. */
import { expect } from 'chai';
import { rejectsCode } from '../support/assertions';
import { CHALLENGE, descriptor, overriding, sleep, useReaders } from '../support/readers';

const BULK_IN = 0x81;
const APDU_LEVEL = {
  descriptor: descriptor({ dwFeatures: 0x4047a, dwMaxCCIDMessageLength: 2048 }),
};
const quirked = (traits) => [{ vendorId: 0x1209, evidence: 'this test', ...traits }];

/** A reader that sends no empty packets: a read ends only when it is full, at a short packet, or when cancelled. */
function withoutEmptyPackets(device) {
  let cancelled = false;
  return overriding(device, {
    async read(endpoint, length) {
      if (endpoint !== BULK_IN) return device.read(endpoint, length);
      cancelled = false;
      let data = Buffer.alloc(0);
      while (!cancelled && data.length < length && data.length % 64 === 0)
        data = Buffer.concat([data, await device.read(endpoint, length - data.length)]);
      return data;
    },
    cancel(endpoint) {
      cancelled ||= endpoint === BULK_IN;
      device.cancel(endpoint);
    },
  });
}

/** Notes whether each read came while a write was under way. A `deaf` reader drops such a command. */
const watchingOrder =
  (early, deaf = false) =>
  (device) => {
    let writing = false;
    return overriding(device, {
      async write(endpoint, data) {
        const before = early.length;
        writing = true;
        await sleep(1);
        writing = false;
        return deaf && early.slice(before).includes(true)
          ? data.length
          : device.write(endpoint, data);
      },
      read(endpoint, length) {
        if (endpoint === BULK_IN) early.push(writing);
        return device.read(endpoint, length);
      },
    });
  };

describe('the bulk pipes', () => {
  const { open, connect } = useReaders();

  for (const readAfterWrite of [false, true]) {
    for (const [habit, wrap] of [
      ['no empty packet', withoutEmptyPackets],
      ['an empty packet', undefined],
    ]) {
      it(`return a reply that fills its last packet, with ${habit} after it and readAfterWrite ${readAfterWrite}`, async () => {
        const { card } = await connect(
          APDU_LEVEL,
          {},
          { wrap, quirks: quirked({ readAfterWrite }) },
        );
        for (const length of [63, 64, 64, 65, 128, 127, 1024, 2048, 64, 13]) {
          const ne = (length - 12).toString(16).padStart(4, '0');
          expect((await card.transmit(`00b0000000${ne}`)).data).to.have.length(length - 12);
        }
      });
    }
  }

  it('take one read for a short reply, and two for any other', async () => {
    const lengths = [];
    const wrap = (device) =>
      overriding(device, {
        read: (endpoint, length) => (
          endpoint === BULK_IN && lengths.push(length),
          device.read(endpoint, length)
        ),
      });
    const { card } = await connect(APDU_LEVEL, {}, { wrap });
    lengths.length = 0;
    await card.transmit(CHALLENGE);
    await card.transmit('00b000000003e8');
    expect(lengths).to.deep.equal([64, 64, 960]);
  });

  it('get past a long reply that nobody awaits any more', async () => {
    const huge = {
      descriptor: descriptor({ dwFeatures: 0x4047a, dwMaxCCIDMessageLength: 40_000 }),
    };
    const { card, device } = await connect(huge);
    device.inject(
      { type: 'slow-reply', ms: 40, on: 'XfrBlock' },
      { type: 'ignore-abort', times: Infinity },
    );
    await rejectsCode(card.transmit('00b00000008000', { timeoutMs: 10 }), 'OUTCOME_UNKNOWN');
    await sleep(50);
    expect((await card.transmit(CHALLENGE)).data).to.have.length(8);
  });

  it('post no read before the write is done on the ACR83, nor where a quirk says so', async () => {
    for (const [model, quirks] of [
      ['acr83'],
      ['acr83-tpdu'],
      [APDU_LEVEL, quirked({ readAfterWrite: true })],
    ]) {
      const early = [];
      const { card } = await connect(model, {}, { wrap: watchingOrder(early), quirks });
      await card.transmit(CHALLENGE);
      expect(new Set(early)).to.deep.equal(new Set([false]));
    }
  });

  it('keep to that for a reader that does not answer at open otherwise', async () => {
    const early = [];
    const { card } = await connect(APDU_LEVEL, {}, { wrap: watchingOrder(early, true) });
    await card.transmit(CHALLENGE);
    expect([early[0], early.slice(1).includes(true)]).to.deep.equal([true, false]);
  });

  it('end a call whose write is never taken, with no read posted', async () => {
    let stuck;
    const wrap = (device) =>
      overriding(device, {
        write: (endpoint, data) =>
          stuck ? new Promise((resolve) => (stuck = resolve)) : device.write(endpoint, data),
        cancel: (endpoint) => (endpoint === 0x01 ? stuck(0) : device.cancel(endpoint)),
      });
    const { reader } = await open('acr83', null, { wrap });
    stuck = true;
    await rejectsCode(reader.status({ timeoutMs: 20 }), 'TIMEOUT');
  });
});
