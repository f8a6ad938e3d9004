import { expect } from 'chai';
import fc from 'fast-check';
import { openReader } from '../../../lib/index';
import { REQUESTS, STATE_RECORD } from '../../../lib/pcsc/server/messages';
import { simulate, simulateCard } from '../../../lib/simulator/index';
import { seeded } from '../../support/assertions';
import { descriptor, sleep } from '../../support/readers';
import { ATR, Client, EXCLUSIVE, NAME, statesWhen, T1, UNPOWER, useServers } from './support';

const [ABSENT, UNPOWERED, MUTE, POWERED] = [0x02, 0x04, 0x0c, 0x34];

describe('the PC/SC server: readers and their states', () => {
  const { serve, listen, undo } = useServers();

  it('encodes what it parses', () => {
    for (const structure of [...Object.values(REQUESTS).map(([, it]) => it), STATE_RECORD]) {
      const { size } = structure;
      fc.assert(
        fc.property(fc.uint8Array({ minLength: size, maxLength: size }), (array) => {
          const bytes = Buffer.from(array);
          expect(structure.encode(structure.parse(bytes))).to.deep.equal(bytes);
        }),
        seeded(10),
      );
    }
  });

  it('has the ATR before anyone connects, and then the protocol and the sharing', async () => {
    const { client, handle } = await serve();
    const { states } = await client();
    const first = { name: NAME, counter: 0, state: POWERED, sharing: 0, atr: ATR, protocol: 0 };
    expect(await states()).to.deep.equal([first]);
    const [a, b] = [await handle(), await handle()];
    expect(await states()).to.deep.equal([{ ...first, sharing: 2, protocol: T1 }]);
    await b.disconnect();
    await a.reconnect(0, EXCLUSIVE);
    expect(await states()).to.deep.equal([{ ...first, sharing: -1, protocol: T1 }]);
    await a.disconnect(UNPOWER);
    expect(await states()).to.deep.equal([{ ...first, state: UNPOWERED }]);
  });

  it('counts insertions and removals, and tells a mute card', async () => {
    const { client, device, handle } = await serve({ card: null });
    const watching = await client();
    const at = async (counter) => (await statesWhen(watching, ([it]) => it.counter === counter))[0];
    expect(await at(0)).to.include({ state: ABSENT, atr: '' });
    expect((await handle()).rv).to.equal('no card');
    device.insert();
    expect(await at(1)).to.include({ state: POWERED, atr: ATR });
    device.insert(simulateCard({ voltages: [] }));
    expect(await at(3)).to.include({ state: MUTE, atr: '' });
    expect((await handle()).rv).to.equal('unpowered');
    device.remove();
    expect(await at(4)).to.include({ state: ABSENT });
  });

  it('follows readers that leave and come, and fails the handles of one that left', async () => {
    const { client, device, handle } = await serve();
    const [watching, card] = [await client(5), await handle()];
    const events = async () => (watching.send(0x15), (await watching.reply(8)).back(2));
    const before = await events();
    await card.begin();
    device.unplug();
    await statesWhen(watching, (records) => records.length === 0);
    expect(await card.transmit('0084000008')).to.equal('reader unavailable');
    expect((await handle()).rv).to.equal('unknown reader');
    device.plug();
    expect(await statesWhen(watching, ([it]) => it)).to.have.nested.property('0.atr', ATR);
    expect(await events()).to.equal(before + 2);
    expect(await card.status()).to.equal('reader unavailable');
    expect(await card.disconnect(UNPOWER)).to.equal('ok');
    expect((await handle()).rv).to.equal('ok');
  });

  it('wakes a client once, and answers "stop waiting" only if it has not', async () => {
    const { client, handle } = await serve();
    const watching = await client();
    await watching.register();
    await (await handle()).disconnect();
    watching.send(0x14);
    expect(await watching.woken()).to.equal('ok');
    await watching.register();
    watching.send(0x14);
    expect(await watching.woken()).to.equal('ok');
    expect(await watching.states()).to.have.length(1);
    expect(watching.unread).to.have.length(0);
  });

  it('cancels a wait from a fresh connection', async () => {
    const { client, server } = await serve();
    const watching = await client();
    const cancel = (context) => new Client(server.path).result(0x0d, context);
    expect(await cancel(watching.context)).to.equal('ok');
    await watching.register();
    expect(await cancel(0)).to.equal('invalid handle');
    expect(await cancel(watching.context)).to.equal('ok');
    expect(await watching.woken()).to.equal('cancelled');
    expect(watching.unread).to.have.length(0);
  });

  it("answers in the client's version, and offers 4.6 to any other", async () => {
    const { server, errors } = await serve();
    const client = new Client(server.path);
    const version = async (...stated) => {
      const { back, rv } = await client.call(0x11, ...stated);
      return `${back(3)}.${back(2)} ${rv}`;
    };
    for (const minor of [4, 5, 6]) expect(await version(4, minor)).to.equal(`4.${minor} ok`);
    expect(errors).to.deep.equal([]);
    for (const stated of [
      [4, 3],
      [4, 7],
      [5, 4],
    ])
      expect(await version(...stated)).to.equal('4.6 service stopped');
    expect(errors[0].message).to.match(/asked for protocol 4\.3/);
  });

  it('in 4.6, sends nothing between registering and the array', async () => {
    const { client, handle } = await serve();
    const watching = await client(6);
    watching.send(0x13);
    await sleep(5);
    await handle();
    watching.send(0x16);
    expect((await watching.reply(4)).back(1)).to.equal(16);
    watching.send(0x17);
    expect(await watching.records()).to.have.nested.property('0.sharing', 1);
    expect(await watching.woken()).to.equal('ok');
    expect(watching.unread).to.have.length(0);
  });

  it('in 4.6, has more than 16 slots, and an array that never shrinks', async () => {
    const model = { descriptor: descriptor({ bMaxSlotIndex: 17 }) };
    const { client, device } = await serve({ model });
    const [old, watching] = [await client(4), await client(6)];
    const array = async () => {
      watching.send(0x16);
      const size = (await watching.reply(4)).back(1);
      watching.send(0x17);
      return [size, (await watching.records(size)).length];
    };
    expect(await old.states()).to.have.length(16);
    expect(await array()).to.deep.equal([18, 18]);
    device.unplug();
    while ((await array())[1] > 0) await sleep(20);
    expect(await array()).to.deep.equal([18, 0]);
  });

  it('lists the readers in the order given, under names that fit and differ', async () => {
    const model = { descriptor: descriptor(), product: 'é'.repeat(100), manufacturer: '' };
    const readers = [];
    for (const card of [null, undefined])
      readers.push(await openReader({ device: simulate(model, { card }) }));
    undo.push(() => Promise.all(readers.map((reader) => reader.close())));
    const { client, handle } = await listen({ readers });
    const names = (await (await client()).states()).map(({ name }) => name);
    expect(names).to.deep.equal([`${'é'.repeat(60)} 00 00`, `${'é'.repeat(60)} 01 00`]);
    expect((await handle(2, 3, names[1])).rv).to.equal('ok');
  });
});
