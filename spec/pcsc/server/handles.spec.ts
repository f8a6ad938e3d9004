import { expect } from 'chai';
import { atrWithTck, CHALLENGE, echo, sleep, until } from '../../support/readers';
import { rejectsCode } from '../../support/assertions';
import {
  ATR,
  DIRECT,
  EJECT,
  EXCLUSIVE,
  IS_VERIFIED,
  LEAVE,
  LOGIN,
  NAME,
  PAD_VERIFY,
  prompted,
  RAW,
  RESET,
  SHARED,
  statesWhen,
  T0,
  T1,
  UNPOWER,
  useServers,
} from './support';

const READ = '00b0000002';
const text = (string) => Buffer.from(`${string}\0`).toString('hex');

describe('the PC/SC server: handles', () => {
  const { serve } = useServers();

  it('refuses what pcscd refuses at connect', async () => {
    const { client } = await serve();
    const a = await client();
    expect((await a.connect(SHARED, 0)).rv).to.equal('protocol mismatch');
    expect((await a.connect(SHARED, T0)).rv).to.equal('protocol mismatch');
    expect((await a.connect(9)).rv).to.equal('invalid value');
    expect((await a.connect(SHARED, T1, 'other')).rv).to.equal('unknown reader');
    expect(await a.connect(SHARED, RAW)).to.include({ rv: 'ok', protocol: RAW });
    expect(await a.result(0x01, 9, 0)).to.equal('invalid value');
    a.context++;
    expect((await a.connect()).rv).to.equal('invalid value');
  });

  it('lets the first connection choose the protocol, until a reset', async () => {
    const { handle } = await serve({ card: { atr: atrWithTck('80 80 01') } });
    const a = await handle(SHARED, T0);
    expect((await handle(SHARED, T1)).rv).to.equal('protocol mismatch');
    expect((await handle()).protocol).to.equal(T0);
    expect(await a.transmit(READ, 258, T1)).to.equal('protocol mismatch');
    expect(await a.reconnect(RESET, SHARED, T1)).to.equal('ok');
    expect([a.protocol, await a.transmit(READ)]).to.deep.equal([T1, '00009000']);
  });

  it('passes the longest APDUs through, and runs one whose answer does not fit just once', async () => {
    const { handle, seen } = await serve({ model: 'acr83-tpdu', card: { application: echo } });
    const card = await handle();
    const long = `00d6000000ffff${'5a'.repeat(65_535)}`;
    expect(await card.transmit(long)).to.equal(`${long.slice(0, 2 * 65_536)}9000`);
    expect(await card.transmit(READ, 6)).to.equal('insufficient buffer');
    expect(card.length).to.equal(7);
    expect(seen).to.deep.equal(['cold', long, READ]);
  });

  it('never sends a command again, and tells the owner why it failed', async () => {
    const { handle, seen, device, errors } = await serve();
    const card = await handle();
    device.inject({ type: 'stall', endpoint: 'in', on: 'XfrBlock' });
    expect(await card.transmit(LOGIN)).to.equal('not transacted');
    expect(await card.transmit(`${LOGIN}0000`)).to.equal('invalid parameter');
    expect(seen).to.deep.equal(['cold', LOGIN]);
    expect(errors.map(({ code }) => code)).to.deep.equal(['OUTCOME_UNKNOWN', 'INVALID_APDU']);
    expect(errors.map(({ message }) => message).join()).not.to.match(/31 ?32 ?33/);
  });

  it('keeps an exclusive connection alone', async () => {
    const { handle } = await serve();
    const a = await handle();
    expect((await handle(EXCLUSIVE)).rv).to.equal('sharing violation');
    const b = await handle(DIRECT, 0);
    expect(await a.reconnect(RESET, EXCLUSIVE)).to.equal('sharing violation');
    await b.disconnect();
    expect(await a.reconnect(LEAVE, EXCLUSIVE)).to.equal('ok');
    await a.begin();
    for (const mode of [EXCLUSIVE, SHARED, DIRECT])
      expect((await handle(mode)).rv).to.equal('sharing violation');
    await a.end();
    await a.reconnect(LEAVE, SHARED);
    expect(await (await handle()).transmit(READ)).to.equal('00009000');
  });

  it('keeps others out of a transaction, which nests', async () => {
    const { handle, seen } = await serve();
    const [a, b] = [await handle(), await handle()];
    expect([await a.begin(), await a.begin(), await a.end()]).to.deep.equal(['ok', 'ok', 'ok']);
    const calls = [
      () => b.transmit(READ),
      () => b.control(0x42000d48),
      () => b.attribute(0x90303),
      () => b.reconnect(RESET),
      () => b.end(RESET),
      b.status,
      b.begin,
    ];
    for (const call of calls) expect(await call(), `${call}`).to.equal('sharing violation');
    const waiting = [handle().then(({ rv }) => rv), b.disconnect(RESET)];
    await sleep(150);
    await a.transmit(CHALLENGE);
    expect(await a.end()).to.equal('ok');
    expect(await Promise.all(waiting)).to.deep.equal(['ok', 'ok']);
    expect(seen).to.deep.equal(['cold', CHALLENGE, 'warm']);
    await a.reconnect();
    expect(await a.end()).to.equal('not transacted');
  });

  const CLEARINGS = {
    'disconnect(RESET)': [(it) => it.disconnect(RESET), 'warm'],
    'disconnect(UNPOWER)': [(it) => it.disconnect(UNPOWER), 'cold'],
    'reconnect(RESET)': [(it) => it.reconnect(RESET), 'warm'],
    'reconnect(UNPOWER)': [(it) => it.reconnect(UNPOWER), 'cold'],
    'end(RESET)': [(it) => it.begin().then(() => it.end(RESET)), 'warm'],
    'end(UNPOWER)': [(it) => it.begin().then(() => it.end(UNPOWER)), 'cold'],
  };
  for (const [name, [clear, kind]] of Object.entries(CLEARINGS)) {
    it(`warns every other handle after ${name}, until it reconnects`, async () => {
      const { handle, seen } = await serve();
      const direct = await handle(DIRECT, 0);
      const [a, b] = [await handle(), await handle()];
      await b.transmit(LOGIN);
      expect(await clear(a)).to.equal('ok');
      const calls = [() => b.transmit(READ), () => b.control(...PAD_VERIFY), b.begin, b.status];
      for (const call of [...calls, direct.status]) expect(await call()).to.equal('reset');
      expect(await b.reconnect()).to.equal('ok');
      expect(await b.transmit(IS_VERIFIED)).to.equal('63c3');
      expect(seen).to.deep.equal(['cold', LOGIN, kind, IS_VERIFIED]);
    });
  }

  it('leaves the card as it is for LEAVE and EJECT, and refuses other dispositions', async () => {
    const { handle } = await serve();
    const a = await handle();
    await a.transmit(LOGIN);
    for (const disposition of [LEAVE, EJECT]) await (await handle()).disconnect(disposition);
    for (const call of [() => a.disconnect(4), () => a.end(4), () => a.reconnect(EJECT)])
      expect(await call()).to.equal('invalid value');
    expect(await a.transmit(IS_VERIFIED)).to.equal('9000');
  });

  it("ends a transaction with its card, and keeps the old card's handles off the next", async () => {
    const { handle, client, device, chip, seen } = await serve();
    const a = await handle();
    await a.begin();
    device.remove();
    await statesWhen(await client(), ([{ counter }]) => counter === 1);
    expect(await a.reconnect()).to.equal('no card');
    device.insert(chip);
    await statesWhen(await client(), ([{ counter }]) => counter === 2);
    const b = await handle();
    await b.transmit(LOGIN);
    for (const call of [() => a.transmit(READ), () => a.control(...PAD_VERIFY), () => a.end(RESET)])
      expect(await call()).to.equal('removed');
    expect(await a.disconnect(RESET)).to.equal('ok');
    expect(await b.transmit(IS_VERIFIED)).to.equal('9000');
    expect(seen).to.deep.equal(['cold', 'cold', LOGIN, IS_VERIFIED]);
  });

  it('has Part 10, also for a direct connection to an empty slot', async () => {
    const { handle, device, client } = await serve({ card: null });
    const direct = await handle(DIRECT, 0);
    expect(await direct.control(0x42000d48)).to.match(/^060442330006070442330007/);
    expect(await direct.control(0x42000d48, '', 4)).to.equal('insufficient buffer');
    expect(await direct.control(0x42001234)).to.equal('unsupported feature');
    device.insert();
    await statesWhen(await client(), ([{ counter }]) => counter === 1);
    device.keypad.press('123456', 'enter');
    expect(await direct.control(...PAD_VERIFY)).to.equal('9000');
  });

  it("keeps a direct connection's PIN off the next card", async () => {
    const { handle, device, client, chip, seen } = await serve();
    const direct = await handle(DIRECT, 0);
    device.insert(chip);
    device.keypad.press('000000', 'enter');
    await statesWhen(await client(), ([{ counter }]) => counter === 2);
    expect(await direct.control(...PAD_VERIFY)).to.equal('removed');
    expect(seen).to.deep.equal(['cold', 'cold']);
  });

  it('lets go at disconnect even if the reset fails', async () => {
    const { handle, device, errors } = await serve();
    const a = await handle(EXCLUSIVE);
    device.inject({ type: 'slot-error', bError: 0xfb, on: 'GetSlotStatus' });
    expect([await a.disconnect(RESET), (await handle()).rv]).to.deep.equal(['ok', 'ok']);
    expect(errors.map(({ bError }) => bError)).to.deep.equal([0xfb]);
  });

  it('has the common attributes', async () => {
    const card = await (await serve()).handle();
    const expected = {
      0x10100: text('ACS'),
      0x10102: '00000001',
      0x10103: '',
      0x20110: '00002000',
      0x7a007: '05010000',
      0x90300: '02',
      0x90301: '01',
      0x90303: ATR,
      0x7fff0003: text(NAME),
      0x30121: 'unsupported feature',
    };
    for (const [id, value] of Object.entries(expected))
      expect(await card.attribute(Number(id)), id).to.equal(value);
    expect([await card.attribute(0x90303, 4), card.length]).to.eql(['insufficient buffer', 16]);
    const set = await card.client.result(0x10, card.id, 0x90303, Buffer.alloc(264), 1);
    expect(set).to.equal('not transacted');
  });

  describe('when a client dies', () => {
    for (const [how, mode, begins, expected] of [
      ['in a transaction', SHARED, true, '63c3'],
      ['with an exclusive connection', EXCLUSIVE, false, '63c3'],
      ['otherwise', SHARED, false, '9000'],
    ]) {
      it(`${how}, the PIN's status is ${expected}`, async () => {
        const { handle, client } = await serve();
        const a = await handle(mode);
        if (begins) await a.begin();
        await a.transmit(LOGIN);
        a.client.kill();
        await statesWhen(await client(), ([{ sharing }]) => sharing === 0);
        expect(await (await handle()).transmit(IS_VERIFIED)).to.equal(expected);
      });
    }

    it('in a transaction, and the reset fails, the PIN is still forgotten', async () => {
      const { handle, device } = await serve();
      const a = await handle();
      await a.begin();
      await a.transmit(LOGIN);
      device.inject({ type: 'slot-error', bError: 0xfb, on: 'GetSlotStatus' });
      a.client.kill();
      expect(await (await handle()).transmit(IS_VERIFIED)).to.equal('63c3');
    });

    it('at the PIN prompt, the prompt ends and no PIN is sent', async () => {
      const { handle, device, seen } = await serve();
      const [a, b] = [await handle(), await handle()];
      a.control(...PAD_VERIFY).catch(() => {});
      await prompted(device);
      a.client.kill();
      expect(await b.transmit(READ)).to.equal('00009000');
      expect(seen).to.deep.equal(['cold', READ]);
    });

    for (const isOwn of [false, true]) {
      it(`while its reset waits for ${isOwn ? 'its own' : "another's"} transaction, the card is still reset`, async () => {
        const { handle, client } = await serve();
        const a = await handle();
        const b = await (isOwn ? a.client.connect() : handle());
        await a.transmit(LOGIN);
        await b.begin();
        a.disconnect(RESET).catch(() => {});
        await sleep(10);
        a.client.kill();
        await sleep(10);
        if (!isOwn) await b.end();
        await statesWhen(await client(), ([{ sharing }]) => sharing === Number(!isOwn));
        expect(await (await handle()).transmit(IS_VERIFIED)).to.equal('63c3');
      });
    }

    it('while it waits to connect, it leaves no connection', async () => {
      const { handle, client } = await serve();
      const [a, b] = [await handle(), await client()];
      await a.begin();
      b.connect().catch(() => {});
      await sleep(10);
      b.kill();
      await sleep(10);
      await a.end();
      expect(await a.reconnect(LEAVE, EXCLUSIVE)).to.equal('ok');
    });
  });

  describe("beside the service's own calls", () => {
    it("makes each wait for the other's transaction", async () => {
      const { handle, reader, seen } = await serve();
      const [card, a] = [await reader.connect(), await handle()];
      await a.begin();
      const own = card.transmit('00b0000001');
      await a.transmit('00b0000002');
      await a.end();
      await own;
      let theirs;
      await card.transaction(async (tx) => {
        theirs = a.transmit('00b0000004');
        await sleep(20);
        await tx.transmit('00b0000003');
      });
      await theirs;
      expect(seen.slice(1).map((apdu) => apdu.at(-1))).to.deep.equal(['2', '1', '3', '4']);
    });

    it('makes them wait for an exclusive client', async () => {
      const { handle, reader, seen } = await serve();
      const card = await reader.connect();
      const a = await handle(EXCLUSIVE);
      const own = card.transmit(CHALLENGE);
      await a.transmit(READ);
      await a.disconnect();
      await own;
      expect(seen).to.deep.equal(['cold', READ, CHALLENGE]);
    });

    it("warns each of the other's reset, and keeps the service's protocol", async () => {
      const { handle, reader } = await serve({ card: { atr: atrWithTck('80 80 01') } });
      const card = await reader.connect();
      expect((await handle(SHARED, T0)).rv).to.equal('protocol mismatch');
      const a = await handle();
      await card.reset();
      expect(await a.transmit(READ)).to.equal('reset');
      await a.reconnect(RESET);
      await rejectsCode(card.transmit(READ), 'CARD_RESET');
    });

    it('lets the service choose protocol and voltage for a card that nobody has taken', async () => {
      const { reader } = await serve({ card: { atr: atrWithTck('80 80 01') } });
      const card = await reader.connect({ protocol: 'T=0', voltage: 3 });
      expect(card).to.include({ protocol: 'T=0', voltage: 3 });
    });

    it("keeps the service's PIN off the next card, and closes during its prompt", async () => {
      const { reader, device, client, server } = await serve();
      const entry = reader.control(...PAD_VERIFY);
      await prompted(device);
      const watching = await client();
      device.insert();
      await rejectsCode(entry, 'CARD_REMOVED');
      await statesWhen(watching, ([{ counter }]) => counter === 2);
      await rejectsCode(reader.control(...PAD_VERIFY), 'CARD_REMOVED');
      await reader.connect();
      const next = reader.control(...PAD_VERIFY);
      await prompted(device);
      await server.close();
      device.keypad.press('123456', 'enter');
      expect((await next).toString('hex')).to.equal('9000');
    });

    it("does not take the service's card event", async () => {
      const { reader } = await serve();
      let heard = false;
      reader.once('card', () => (heard = true));
      await until(() => heard);
    });
  });

  it('powers a card off after 5 s, unless a client or the service holds it', async () => {
    const [idle, byClient, byService, unused] = await Promise.all([1, 2, 3, 4].map(() => serve()));
    for (const { handle } of [idle, byClient, byService]) {
      const a = await handle();
      await a.transmit(LOGIN);
      if (handle !== byClient.handle) await a.disconnect();
    }
    await byService.reader.connect();
    await sleep(2000);
    expect(await idle.reader.status()).to.equal('active');
    expect((await idle.handle(SHARED, T0)).rv).to.equal('protocol mismatch');
    await sleep(3300);
    expect(await idle.reader.status()).to.equal('inactive');
    expect(await (await idle.client()).states()).to.have.nested.property('0.atr', ATR);
    const statuses = [];
    for (const { handle } of [idle, byClient, byService])
      statuses.push(await (await handle()).transmit(IS_VERIFIED));
    expect(statuses).to.deep.equal(['63c3', '9000', '9000']);
    unused.device.keypad.press('123456', 'enter');
    expect((await unused.reader.control(...PAD_VERIFY)).toString('hex')).to.equal('9000');
  }).timeout(30_000);

  it('powers the card off at close, and leaves the reader open', async () => {
    const { handle, server, reader } = await serve();
    const a = await handle();
    await a.transmit(LOGIN);
    await server.close();
    await a.client.closed;
    expect(await reader.status()).to.equal('inactive');
  });
});
