import { expect } from 'chai';
import fc from 'fast-check';
import { replay } from '../../../lib/capture/index';
import { seeded } from '../../support/assertions';
import { EVERY_MODE, sleep } from '../../support/readers';
import { LOGIN, PAD_VERIFY, RESET, statesWhen, UNPOWER, useServers } from './support';

const CALLS = [
  (card) => card.transmit('00d6000002abcd'),
  (card) => card.control(...PAD_VERIFY),
  (card) => card.transmit('00b0000002'),
  (card) => card.transmit(LOGIN),
];

/** What a client may do between its commands, or not, from one run to the next. Each gives a handle. */
const NOISE = [
  async (card) => (await card.status(), await card.client.states(), card),
  ...[0, RESET, UNPOWER].flatMap((disposition) => [
    async (card) => (await card.reconnect(disposition), card),
    async (card) => (await card.disconnect(disposition), card.client.connect()),
  ]),
];

describe('the PC/SC server on a recording', () => {
  const { serve, socketPath } = useServers();

  async function run({ handle, server, watcher }, noise) {
    const answers = [];
    let card = await handle();
    for (const [i, call] of [...CALLS, () => {}].entries()) {
      for (const step of noise[i]) card = await NOISE[step](card);
      answers.push(await call(card));
    }
    await server.close();
    await watcher.close();
    return answers;
  }

  const noise = fc.array(fc.array(fc.nat(NOISE.length - 1), { maxLength: 2 }), {
    minLength: CALLS.length + 1,
    maxLength: CALLS.length + 1,
  });

  for (const { model, protocol } of EVERY_MODE) {
    it(`replays ${protocol} on ${model}, however the client polls and reconnects`, () =>
      fc.assert(
        fc.asyncProperty(noise, noise, async (recorded, replayed) => {
          const record = socketPath();
          const live = await serve({ model, card: { protocol }, record });
          live.device.keypad.press('123456', 'enter');
          const answers = await run(live, recorded);
          expect(answers).to.deep.equal(['9000', '9000', 'abcd9000', '9000', undefined]);
          const device = await replay(record, { timing: 'recorded' });
          expect(await run(await serve({ devices: [device] }), replayed)).to.deep.equal(answers);
          device.assertUsedUp();
        }),
        { ...seeded(6), endOnFailure: true },
      ));
  }

  it('replays a swap to a client that polls by connecting', async () => {
    async function follow({ handle, client, server, watcher }, ms) {
      const answers = [await (await handle()).transmit('00d6000001ee')];
      const watching = await client();
      await statesWhen(watching, ([{ counter }]) => counter >= 1);
      let card;
      while ((card = await watching.connect()).rv !== 'ok') await sleep(ms);
      answers.push(await card.transmit('00b0000001'));
      await server.close();
      await watcher.close();
      return answers;
    }
    const record = socketPath();
    const live = await serve({ record });
    live.chip.once('apdu', () => {
      setTimeout(() => live.device.remove(), 50);
      setTimeout(() => live.device.insert(), 150);
    });
    expect(await follow(live, 30)).to.deep.equal(['9000', '009000']);
    const device = await replay(record, { timing: 'recorded' });
    expect(await follow(await serve({ devices: [device] }), 1)).to.deep.equal(['9000', '009000']);
    device.assertUsedUp();
  });
});
