import { getEventListeners } from 'node:events';
import { mock } from 'node:test';
import { expect } from 'chai';
import { openReader } from '../../lib/index';
import { simulate, simulateCard } from '../../lib/simulator/index';
import { MAX_TRANSACTION_IDLE_MS, MAX_WAITING_CALLS } from '../../lib/slot/queue';
import { soak } from '../reader/soak';
import { rejectsCode } from '../support/assertions';
import { CHALLENGE, descriptor, PIV, sleep, useReaders } from '../support/readers';

const tagged = (n) => Buffer.of(0, 1, n >> 8, n & 0xff).toString('hex');
const OK = { application: () => '9000' };

describe('concurrent callers', () => {
  const { connect, keep } = useReaders();

  it('are served in order, up to a limit', async () => {
    const { card, apdus } = await connect('acr83', OK);
    await sleep(1);
    const commands = Array.from({ length: MAX_WAITING_CALLS + 1 }, (_, n) => tagged(n));
    const calls = commands.map((command) => card.transmit(command));
    await rejectsCode(card.transmit(CHALLENGE), 'QUEUE_FULL', /1024/);
    await Promise.all(calls);
    expect(apdus).to.deep.equal(commands);
  });

  it('never come between a command and its GET RESPONSE', async () => {
    const { card, payloads } = await connect('acr83-tpdu', { atr: '3b00' });
    await Promise.all([card.transmit('00a4040001aa00'), card.transmit('00a4040002bbbb00')]);
    expect(payloads(0x6f)).to.deep.equal([
      '00a4040001aa',
      '00c0000005',
      '00a4040002bbbb',
      '00c0000006',
    ]);
  });

  it('can leave the queue by signal or time limit, having sent nothing', async () => {
    const { device, card, apdus } = await connect('acr83', OK);
    const entry = card.verifyPin(PIV);
    const errors = await Promise.all([
      rejectsCode(card.transmit(tagged(1), { timeoutMs: 5 }), 'TIMEOUT'),
      rejectsCode(card.transmit(tagged(2), { signal: AbortSignal.timeout(5) }), 'ABORTED'),
    ]);
    device.keypad.press('cancel');
    await Promise.all([entry, card.transmit(tagged(3))]);
    expect([errors.map((error) => error.mayHaveRun), apdus]).to.deep.equal([
      [false, false],
      [tagged(3)],
    ]);
  });

  it('can share one signal without piling listeners on it', async () => {
    const { card } = await connect();
    const stopper = new AbortController();
    const calls = Array.from({ length: 20 }, () =>
      rejectsCode(card.verifyPin({ ...PIV, signal: stopper.signal }), 'ABORTED'),
    );
    expect(getEventListeners(stopper.signal, 'abort')).to.have.length(1);
    stopper.abort();
    await Promise.all(calls);
  });

  describe('a transaction', () => {
    it('keeps others out, lets the display through, and gives its result', async () => {
      const { reader, card, apdus } = await connect('acr83', OK);
      const transaction = card.transaction(async (tx) => {
        await tx.transmit(tagged(1));
        await reader.display('busy');
        await sleep(5);
        await tx.transaction((inner) => inner.transmit(tagged(2)));
        void tx.transmit(tagged(3));
        void tx.transmit(tagged(4));
        return 'done';
      });
      const [result] = await Promise.all([
        transaction,
        card.transmit(tagged(5)),
        card.transaction((tx) => tx.transmit(tagged(6))),
      ]);
      expect([result, apdus]).to.deep.equal(['done', [1, 2, 3, 4, 5, 6].map(tagged)]);
    });

    it('releases when its body throws, and its handle is then refused', async () => {
      const { card } = await connect();
      let kept;
      const thrown = new Error('mine');
      expect(
        await card
          .transaction((tx) => {
            kept = tx;
            throw thrown;
          })
          .catch((error) => error),
      ).to.equal(thrown);
      await rejectsCode(kept.transmit(CHALLENGE), 'TRANSACTION_ENDED');
      await rejectsCode(card.transaction('no'), 'INVALID_ARGUMENT');
      expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);
    });

    it('can reset the card without losing it, and can finish behind a full queue', async () => {
      const { card } = await connect('acr83', OK);
      let others;
      await card.transaction(async (tx) => {
        others = Array.from({ length: MAX_WAITING_CALLS }, (_, n) => card.transmit(tagged(n)));
        await tx.reset();
      });
      expect(await Promise.all(others)).to.have.length(MAX_WAITING_CALLS);
    });

    it('nests, with inner ones excluding each other, and has Part 10', async () => {
      const { card, apdus } = await connect('acr83', OK);
      const pair = (tx, n) =>
        tx.transaction(
          async (inner) => (
            await inner.transmit(tagged(n)),
            await sleep(2),
            inner.transmit(tagged(n))
          ),
        );
      const [properties] = await card.transaction((tx) =>
        Promise.all([tx.control(0x4233000a), pair(tx, 1), pair(tx, 2)]),
      );
      expect([properties.toString('hex'), apdus]).to.deep.equal([
        '10020700',
        [1, 1, 2, 2].map(tagged),
      ]);
    });

    it('does not start on a card that has gone', async () => {
      const { device, reader, card } = await connect();
      device.remove();
      await reader.status();
      await rejectsCode(
        card.transaction(() => expect.fail('ran')),
        'CARD_REMOVED',
      );
    });

    it('that waits for its own card gets an error, not a hang', async () => {
      const { card } = await connect();
      await sleep(250);
      mock.timers.enable({ apis: ['setInterval'] });
      try {
        const stuck = card.transaction(() => {
          const call = card.transmit(CHALLENGE);
          mock.timers.tick(MAX_TRANSACTION_IDLE_MS);
          return call;
        });
        await rejectsCode(stuck, 'TIMEOUT', /call the handle that it passes you/);
      } finally {
        mock.timers.reset();
      }
    });
  });

  describe('on several slots', () => {
    async function slots(model) {
      const device = simulate(model, { card: null });
      const readers = await Promise.all(
        [0, 1, 2].map(
          async (slot) => (
            device.insert(simulateCard({ application: () => Buffer.of(slot, 0x90, 0) }), slot),
            keep(await openReader({ device, slot }))
          ),
        ),
      );
      return {
        device,
        readers,
        cards: await Promise.all(readers.map((reader) => reader.connect())),
      };
    }
    const TWO_INTERFACES = { descriptor: [descriptor({ bMaxSlotIndex: 1 }), descriptor()] };

    it('each get their own answers, events and closing', async () => {
      const { device, readers, cards } = await slots(TWO_INTERFACES);
      const answers = await Promise.all(
        [0, 1, 2, 1, 0].map((slot) => cards[slot].transmit(CHALLENGE)),
      );
      expect(answers.map(({ data }) => data[0])).to.deep.equal([0, 1, 2, 1, 0]);
      device.remove(1);
      await sleep(5);
      expect(cards.map((card) => card.connected)).to.deep.equal([true, false, true]);
      await readers[1].close();
      expect((await cards[0].transmit(CHALLENGE)).sw).to.equal(0x9000);
      await rejectsCode(
        openReader({ device, slot: 1, record: 'late.pcapng' }),
        'INVALID_ARGUMENT',
        /whole device/,
      );
    });

    it('wait for a busy slot of their own interface only', async () => {
      const { device, cards } = await slots(TWO_INTERFACES);
      const entry = cards[0].verifyPin(PIV);
      await sleep(1);
      await rejectsCode(cards[1].transmit(CHALLENGE, { timeoutMs: 10 }), 'TIMEOUT');
      expect((await cards[2].transmit(CHALLENGE)).sw).to.equal(0x9000);
      device.keypad.press('cancel');
      expect((await Promise.all([entry, cards[1].transmit(CHALLENGE)]))[1].sw).to.equal(0x9000);
    });

    it("are powered off on closing, even behind a neighbour's long command", async () => {
      const { device, readers, cards } = await slots(TWO_INTERFACES);
      const entry = cards[0].verifyPin(PIV);
      await sleep(1);
      const closing = readers[1].close();
      await sleep(2100).then(() => device.keypad.press('cancel'));
      await Promise.all([entry, closing]);
      expect(await keep(await openReader({ device, slot: 1 })).status()).to.equal('inactive');
    });

    it('take turns across interfaces where the quirk table says so', async () => {
      const { cards } = await slots({ ...TWO_INTERFACES, vendorId: 0x076b, productId: 0x5422 });
      cards[0].verifyPin(PIV).catch(() => {});
      await sleep(1);
      await rejectsCode(cards[2].transmit(CHALLENGE, { timeoutMs: 10 }), 'TIMEOUT');
    });
  });

  it('get no wrong answer and run nothing twice, through faults and removals', async () => {
    const { answered, failures, swaps, unpluggings } = await soak(20_000);
    expect(answered).to.be.above(18_000);
    expect(failures).to.include.keys('OUTCOME_UNKNOWN');
    expect(Math.min(swaps, unpluggings)).to.be.above(5);
  }).timeout(120_000);
});
