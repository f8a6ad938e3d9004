import { once } from 'node:events';
import { expect } from 'chai';
import { CcidError, listReaders, openReader } from '../../lib/index';
import { simulate, simulateCard } from '../../lib/simulator/index';
import { rejectsCode } from '../support/assertions';
import {
  CHALLENGE,
  descriptor,
  EVERY_MODE,
  eventsOf,
  overriding,
  PIV,
  reply,
  scripted,
  sleep,
  until,
  useReaders,
  withInterruptPipe,
} from '../support/readers';

describe('opening', () => {
  const { open, keep } = useReaders();

  it('refuses ICCD and character level by name', async () => {
    await rejectsCode(
      open({ descriptor: descriptor(), interfaceProtocol: 1 }),
      'UNSUPPORTED_READER',
      /ICCD device \(version A\)/,
    );
    await rejectsCode(
      open({ descriptor: descriptor({ dwFeatures: 0x30 }), level: 'tpdu' }),
      'UNSUPPORTED_READER',
      /character level/,
    );
  });

  it('is bounded even while claiming, and gives the claim back', async () => {
    const device = simulate();
    let released = false;
    const slow = overriding(device, {
      claim: (n) => sleep(50).then(() => device.claim(n)),
      release: async () => (released = true),
    });
    await rejectsCode(openReader({ device: slow, timeoutMs: 5 }), 'TIMEOUT');
    await until(() => released);
  });

  it('never falls back to the simulator', async () => {
    await rejectsCode(openReader({ vendorId: 0, productId: 0 }), 'NO_READER');
    expect(await listReaders({ vendorId: 0, productId: 0 })).to.deep.equal([]);
  });

  it('applies the filter to a given device, and says what there is', async () => {
    const device = simulate('acr83', { serial: 'A\x1b1' });
    await rejectsCode(
      openReader({ device, slot: 1 }),
      'NO_READER',
      /ACS ACR83U \(072f:90d2, serial A\\u\{1B\}1, slot 0\)/,
    );
    const { info } = keep(await openReader({ device, vendorId: 0x072f, serial: 'A\x1b1' }));
    expect(info).to.include({ productId: 0x90d2, slot: 0, interfaceNumber: 0 });
    await rejectsCode(openReader({ ...info, device }), 'READER_BUSY');
  });

  for (const [options, message] of [
    [{ vendorID: 1 }, /no option 'vendorID'/],
    [{ vendorId: '072f' }, /vendorId must be a whole number/],
    [{ serial: 1 }, /serial must be a string/],
    [{ device: Promise.resolve() }, /await it/],
    [{ device: null }, /must be a UsbDevice/],
    [{ level: 'apdu' }, /level must be one of/],
    [{ logger: {} }, /trace and debug/],
    [{ quirks: {} }, /array/],
    [{ quirks: [{ vendorId: 1, maxIFSD: 1 }] }, /no option 'maxIFSD'/],
    [{ quirks: [{ vendorId: 1, productIds: 2 }] }, /productIds/],
    [{ quirks: [{ vendorId: 1, bcdDevice: 2 }] }, /bcdDevice must be an array of two/],
    [{ quirks: [{ vendorId: 1, name: 2 }] }, /name must be a string/],
    [{ quirks: [{ vendorId: 1, pinPad: { max: 2 } }] }, /no option 'max'/],
    [null, /object of options/],
  ]) {
    it(`refuses with ${message}`, () =>
      rejectsCode(openReader(options), 'INVALID_ARGUMENT', message));
  }
});

describe('cards coming and going', () => {
  const { open, connect } = useReaders();

  for (const interrupt of [true, false]) {
    it(`are reported ${interrupt ? 'by the interrupt pipe' : 'by polling'}`, async () => {
      const { device, reader } = await open({ descriptor: descriptor(), interrupt }, null);
      const events = eventsOf(reader);
      const waiting = reader.waitForCard();
      await sleep(5);
      device.insert();
      const card = await waiting;
      device.insert();
      await until(() => events.length === 3);
      device.remove();
      await until(() => events.length === 4);
      expect([events, card.connected, reader.cardPresent]).to.deep.equal([
        ['card', 'cardRemoved', 'card', 'cardRemoved'],
        false,
        false,
      ]);
    });
  }

  it('a listener hears once of a card that is already in', async () => {
    const { reader } = await open();
    await sleep(5);
    const events = eventsOf(reader);
    await once(reader, 'card');
    await sleep(5);
    expect([events, reader.listenerCount('card')]).to.deep.equal([['card'], 1]);
  });

  it('cause no bulk traffic while a card just sits there', async () => {
    const { sent } = await connect();
    await sleep(5);
    sent.length = 0;
    await sleep(600);
    expect(sent).to.deep.equal([]);
  });

  it('the wait for one ends by signal, time limit, close or unplugging', async () => {
    for (const [options, end, code] of [
      [{ signal: AbortSignal.timeout(20) }, () => {}, 'ABORTED'],
      [{ timeoutMs: 20 }, () => {}, 'TIMEOUT'],
      [{}, ({ reader }) => reader.close(), 'READER_CLOSED'],
      [{}, ({ device }) => device.unplug(), 'READER_REMOVED'],
    ]) {
      const opened = await open('acr83', null);
      const waiting = rejectsCode(opened.reader.waitForCard(options), code);
      await sleep(5).then(() => end(opened));
      await waiting;
    }
  });

  for (const { model, protocol } of EVERY_MODE) {
    it(`${model} ${protocol}: a swapped card's commands never reach the next, even unannounced`, async () => {
      for (const use of [
        (card) => card.transmit(CHALLENGE),
        (card) => card.reset(),
        (card) => card.verifyPin(PIV),
      ]) {
        const { device, reader, card } = await connect(
          model,
          { protocol },
          { wrap: withInterruptPipe().wrap },
        );
        const next = simulateCard({ protocol });
        const seen = eventsOf(next, ['apdu', 'reset']);
        device.insert(next);
        await rejectsCode(use(card), 'CARD_REMOVED');
        await reader.connect();
        await rejectsCode(use(card), 'CARD_REMOVED');
        expect(seen).to.deep.equal(['reset']);
      }
    });
  }

  it('a swap is reported with no Card too, and a missed status is asked for again', async () => {
    const { device, reader } = await open();
    await sleep(5);
    const events = eventsOf(reader);
    await sleep(5);
    device.inject({ type: 'stall', on: 'GetSlotStatus' });
    device.insert();
    await until(() => events.length === 3);
    expect(events).to.deep.equal(['card', 'cardRemoved', 'card']);
  });

  it('a listener that re-arms itself hears of a card once', async () => {
    const { reader } = await open();
    let heard = 0;
    const arm = () => reader.once('card', () => ++heard < 100 && arm());
    arm();
    await sleep(5);
    expect(heard).to.equal(1);
  });

  it('the wait for one does not spin on a card that cannot be powered', async () => {
    let tries = 0;
    const wrap = scripted((m) =>
      m[0] === 0x62 ? (tries++, [reply('80', '', '42fe00')]) : undefined,
    );
    await rejectsCode(
      (await open('acr83', {}, { wrap })).reader.waitForCard({ timeoutMs: 300 }),
      'TIMEOUT',
    );
    expect(tries).to.be.within(1, 2);
  });

  it('a reset does not adopt a card that was swapped in meanwhile', async () => {
    const { device, card } = await connect();
    const next = simulateCard();
    const seen = eventsOf(next, ['apdu']);
    device.on(
      'reply',
      () =>
        device.card !== next &&
        card.connected === false &&
        queueMicrotask(() => device.insert(next)),
    );
    await rejectsCode(card.reset({ cold: true }), 'CARD_REMOVED');
    await rejectsCode(card.transmit(CHALLENGE), 'CARD_RESET');
    expect(seen).to.deep.equal([]);
  });

  it('a reset ends every other Card', async () => {
    const { reader, card } = await connect();
    const other = await reader.connect();
    const [, late] = await Promise.all([
      card.reset(),
      rejectsCode(other.transmit(CHALLENGE), 'CARD_RESET'),
    ]);
    expect([late.mayHaveRun, other.connected, (await card.transmit(CHALLENGE)).sw]).to.deep.equal([
      false,
      false,
      0x9000,
    ]);
    await rejectsCode(other.reset(), 'CARD_RESET');
  });

  it('old news from the interrupt pipe does not end a good card', async () => {
    const pipe = withInterruptPipe();
    const { card } = await connect(
      { descriptor: descriptor({ dwFeatures: 0x204be }) },
      {},
      { wrap: pipe.wrap },
    );
    for (const news of ['5002', '5003', '5003', '5001', '51000001'])
      await sleep(1).then(() => pipe.send(news));
    expect((await card.transmit(CHALLENGE)).sw).to.equal(0x9000);
  });

  it('a reader that powers the next card by itself cannot hide a swap', async () => {
    const pipe = withInterruptPipe();
    const { card, apdus } = await connect(
      { descriptor: descriptor({ dwFeatures: 0x204be }) },
      {},
      { wrap: pipe.wrap },
    );
    await sleep(350).then(() => pipe.send('5003'));
    await sleep(1);
    await rejectsCode(card.transmit(CHALLENGE), 'CARD_REMOVED');
    expect(apdus).to.deep.equal([]);
  });

  it('a removal ends a command that the reader does not answer', async () => {
    const { device, card } = await connect();
    device.inject({ type: 'lost-reply', on: 'Secure' });
    const entry = card.verifyPin(PIV);
    await sleep(5).then(() => device.remove());
    await rejectsCode(entry, 'CARD_REMOVED');
  });

  it('are polled for when the interrupt pipe keeps failing', async () => {
    const wrap = (device) =>
      overriding(device, {
        read: (endpoint, length) =>
          endpoint === 0x82 ? Promise.resolve(Buffer.alloc(0)) : device.read(endpoint, length),
      });
    const { device, reader } = await open('acr83', null, { wrap });
    device.insert();
    await once(reader, 'card');
    expect(reader.cardPresent).to.equal(true);
  });
});

describe('unplugging', () => {
  const { connect } = useReaders();

  it('at any message rejects with READER_REMOVED, and gives one event', async () => {
    let completed = false;
    for (let at = 1; !completed; at++) {
      const device = simulate('acr83-tpdu');
      let messages = 0;
      for (const event of ['command', 'reply'])
        device.on(event, () => ++messages === at && queueMicrotask(() => device.unplug()));
      const reader = await openReader({ device }).catch((error) => error);
      if (reader instanceof CcidError) {
        expect(reader.code).to.equal('READER_REMOVED');
        continue;
      }
      const events = eventsOf(reader, ['removed', 'close']);
      const use = async () => (await reader.connect()).transmit('00b00000000400');
      const failures = (await Promise.allSettled([use(), use(), reader.status()])).flatMap(
        ({ reason }) => reason?.code ?? [],
      );
      expect(failures.filter((code) => code !== 'READER_REMOVED')).to.deep.equal([]);
      completed = messages < at;
      device.unplug();
      await until(() => events.includes('close'));
      await reader.close();
      expect(events).to.deep.equal(['removed', 'close']);
    }
  });

  it('leaves a reader that can be opened again once it is back', async () => {
    const { device, reader, card } = await connect();
    device.unplug();
    await once(reader, 'close');
    device.plug();
    await rejectsCode(card.transmit(CHALLENGE), 'READER_REMOVED');
    const again = await openReader({ device });
    expect(await again.status()).to.equal('inactive');
    await again.close();
  });
});

describe('closing', () => {
  const { connect } = useReaders();

  it('rejects pending calls, powers off, releases, and can be repeated', async () => {
    const { device, reader, card, sent } = await connect();
    const events = eventsOf(reader, ['removed', 'close']);
    const pending = [card.verifyPin(PIV), card.transmit(CHALLENGE), reader.status()].map((call) =>
      rejectsCode(call, 'READER_CLOSED'),
    );
    await sleep(5);
    await Promise.all([reader.close(), reader.close()]);
    await reader[Symbol.asyncDispose]();
    expect((await Promise.all(pending)).map((error) => error.mayHaveRun)).to.deep.equal([
      true,
      false,
      false,
    ]);
    await rejectsCode(reader.connect(), 'READER_CLOSED');
    await device.claim(0);
    await sleep(1);
    expect([sent.at(-1)[0], events]).to.deep.equal([0x63, ['close']]);
  });

  it('works with await using', async () => {
    const device = simulate();
    {
      await using reader = await openReader({ device });
      await reader.connect();
    }
    await using reader = await openReader({ device });
    expect(await reader.status()).to.equal('inactive');
  });

  it('ends although the reader has gone deaf', async () => {
    let deaf = false;
    const { reader } = await connect(
      'acr83',
      {},
      { wrap: scripted(() => (deaf ? [] : undefined)) },
    );
    deaf = true;
    await reader.close();
    expect(reader.cardPresent).to.equal(false);
  });

  it('follows an opening that fails', async () => {
    const device = simulate();
    await rejectsCode(
      openReader({ device: scripted(() => [reply('81', '', '41fb00')])(device) }),
      'READER_ERROR',
      /HW_ERROR/,
    );
    await device.claim(0);
  });
});
