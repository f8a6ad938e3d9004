import { expect } from 'chai';
import { simulate } from '../../lib/simulator';
import { rejectsCode, throwsCode } from '../support/assertions';
import { block, claimed, connected, hex, IN, isPending, OUT } from './support';

const STATUS = '00200080';
const REPLY = '8002000000000300000063C3';

/** The transfers that answer one command, the third of the session. */
async function transfersWith(fault) {
  const host = await connected();
  host.device.inject(fault);
  await host.post(0x6f, STATUS);
  const transfers = [];
  for (;;) {
    const read = host.device.read(IN, 320);
    if (await isPending(read)) return transfers;
    transfers.push(hex(await read));
  }
}

describe('simulated faults', () => {
  const EXTENSION = '80000000000003800500';
  const CASES = [
    [{ type: 'lost-reply' }, []],
    [{ type: 'stale-reply' }, ['820700000000020000011110004500FE00', REPLY]],
    [{ type: 'empty-packet' }, ['', REPLY]],
    [{ type: 'split-reply' }, [REPLY.slice(0, 22), 'C3']],
    [{ type: 'short-reply' }, [REPLY.slice(0, 22)]],
    [{ type: 'padded-reply' }, [REPLY.padEnd(128, '0')]],
    [{ type: 'time-extension', count: 2, multiplier: 5 }, [EXTENSION, EXTENSION, REPLY]],
    [{ type: 'slot-error', bError: 0xfb }, ['8000000000000340FB00']],
    [{ type: 'parity-error' }, ['8000000000000340FD00']],
    [{ type: 'lost-block', direction: 'to-card' }, ['8000000000000340FE00']],
  ];
  for (const [fault, expected] of CASES) {
    it(fault.type, async () => expect(await transfersWith(fault)).to.deep.equal(expected));
  }

  it('slow-reply keeps the reader busy until its time, or until close', async () => {
    const host = await connected();
    host.device.inject({ type: 'slow-reply', ms: 1 }, { type: 'slow-reply', ms: 60_000 });
    expect(await host.xfr(STATUS)).to.equal('63C3');
    await host.post(0x6f, STATUS);
    expect(await host.ask(0x65)).to.equal(0xe0);
    await new Promise(setImmediate);
    await host.device.close();
    await host.device.claim(0);
    expect((await host.reply()).data).to.equal('63C3');
  });

  it('stall lasts until the halt is cleared', async () => {
    for (const [endpoint, address, runs] of [
      ['in', IN, 1],
      ['out', OUT, 0],
    ]) {
      const host = await connected();
      host.device.inject({ type: 'stall', endpoint });
      await rejectsCode(host.xfr(STATUS), 'USB_ERROR');
      await rejectsCode(endpoint === 'in' ? host.reply() : host.post(0x65), 'USB_ERROR');
      expect(host.apdus).to.have.length(runs);
      await host.device.clearHalt(address);
      expect(await host.xfr(STATUS)).to.equal('63C3');
    }
  });

  it('ignore-abort lets the command run on', async () => {
    let answer;
    const host = await connected('acr83', { application: () => new Promise((r) => (answer = r)) });
    host.device.inject({ type: 'ignore-abort' });
    await host.post(0x6f, STATUS);
    await host.requestAbort(9);
    expect(await host.send(0x72, '', { seq: 9 })).to.include({ seq: 9, error: 0xe0 });
    answer('9000');
    expect((await host.reply()).data).to.equal('9000');
  });

  it('refuse-pps leaves the card mute until it is reset', async () => {
    const host = await claimed();
    host.device.inject({ type: 'refuse-pps' });
    await host.powerOn();
    expect(await host.xfr('FF119678')).to.equal(0xfe);
    await host.setT1();
    expect(await host.xfr(STATUS)).to.equal(0xfe);
    await host.powerOn();
    expect(await host.xfr('FF119678')).to.equal('FF119678');
  });

  const ANSWER = block(0x00, '63C3');
  const BLOCK_CASES = [
    // The fault, what the host gets, and what it gets after R(0).
    ['lost-block', 'to-card', 0xfe, block(0x80)],
    ['lost-block', 'from-card', 0xfe, ANSWER],
    ['damaged-block', 'to-card', block(0x81), block(0x80)],
    ['damaged-block', 'from-card', ANSWER.replace('C3', 'C2'), ANSWER],
    ['repeated-block', 'to-card', block(0x92), ANSWER],
    ['repeated-block', 'from-card', block(0xe1, 'FE'), ANSWER],
  ];
  for (const [type, direction, first, second] of BLOCK_CASES) {
    it(`${type} ${direction}`, async () => {
      const host = await connected('acr83-tpdu');
      await host.xfr(block(0xc1, 'FE'));
      host.device.inject({ type, direction });
      expect(await host.xfr(block(0x00, STATUS))).to.equal(first);
      expect(await host.xfr(block(0x80))).to.equal(second);
      expect(host.apdus).to.have.length(second === ANSWER ? 1 : 0);
    });
  }

  it('strike as on, after and times say, until cleared', async () => {
    const host = await connected();
    host.device.inject({ type: 'slot-error', bError: 1, on: 'XfrBlock', after: 1, times: 2 });
    const results = [];
    for (let i = 0; i < 4; i++) results.push(await host.xfr(STATUS), await host.ask(0x65));
    expect(results).to.deep.equal(['63C3', '', 1, '', 1, '', '63C3', '']);
    host.device.inject({ type: 'slot-error', bError: 2, times: Infinity });
    expect([await host.ask(0x65), await host.ask(0x65)]).to.deep.equal([2, 2]);
    host.device.clearFaults();
    expect(await host.ask(0x65)).to.equal('');
  });

  it('are checked', () => {
    const refuses = (fault, pattern) =>
      throwsCode(() => simulate().inject(fault), 'INVALID_ARGUMENT', pattern);
    refuses('lost-reply', /is an object/);
    refuses({ type: 'lost' }, /'lost-reply'/);
    refuses({ type: 'slow-reply' }, /'ms' of the fault 'slow-reply'/);
    refuses({ type: 'lost-block' }, /'to-card'/);
    refuses({ type: 'lost-reply', ms: 1 }, /no option 'ms'/);
    refuses({ type: 'lost-reply', times: 0 }, /'times'/);
    refuses({ type: 'lost-reply', on: 'Transmit' }, /'XfrBlock'/);
  });
});
