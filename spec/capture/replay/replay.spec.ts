import { expect } from 'chai';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { openReader } from '../../../lib';
import { replay } from '../../../lib/capture';
import { simulate, simulateCard } from '../../../lib/simulator';
import { send } from '../../../tools/captures/sessions';
import { model } from '../../simulator/support';
import { rejectsCode, throwsCode } from '../../support/assertions';
import { dist } from '../../support/built';
import { captured, messagesIn, outcomeOf, recorded, replayed, roundTrip, using } from '../support';

const READ = '00b0000004';
const ZEROS = '000000009000';
const sending =
  (...apdus) =>
  async (reader) => {
    const card = await reader.connect();
    for (const apdu of apdus) await send(card, apdu);
  };

for (const mode of ['messages', 'apdus']) {
  describe(`replay of a recording as ${mode}`, () => {
    let file;
    before(async () => (file = await recorded(simulate(), sending('00a4000c023f00', READ))));

    it('shows the packet, both commands and the first byte that differs', async () => {
      const { packet } = (await messagesIn(file)).find(({ apdu }) => apdu);
      const { message } = await rejectsCode(
        replayed(file, sending('00a4000c023f01'), { mode }),
        'REPLAY_MISMATCH',
      );
      const [title, expected, expectedBytes, actual, actualBytes, marker] = message.split('\n');
      expect(title).to.include(`packet ${packet} `);
      expect(expected).to.match(/expected .*SELECT/);
      expect(actual).to.match(/actual .*SELECT/);
      const at = marker.indexOf('^^');
      expect([expectedBytes.slice(at - 3), actualBytes.slice(at - 3)]).to.deep.equal([
        '3f 00',
        '3f 01',
      ]);
    });

    it('shows the part of a long command that differs', async () => {
      const write = (middle) =>
        sending(`00d60000c9${'11'.repeat(100)}${middle}${'11'.repeat(100)}`);
      const long = await recorded(simulate('acr83-tpdu'), write('aa'));
      const { message } = await rejectsCode(
        replayed(long, write('bb'), { mode }),
        'REPLAY_MISMATCH',
      );
      const [, , expected, , actual, marker] = message.split('\n');
      expect([expected, actual].map((line) => line.substr(marker.indexOf('^^'), 2))).to.deep.equal([
        'aa',
        'bb',
      ]);
    });

    it('refuses a command that is left out, out of order, longer or past the end', async () => {
      await rejectsCode(replayed(file, sending(READ), { mode }), 'REPLAY_MISMATCH', /READ BINARY/);
      await rejectsCode(replayed(file, sending('00a4000c023f0000'), { mode }), 'REPLAY_MISMATCH');
      await rejectsCode(
        replayed(file, sending('00a4000c023f00', READ, READ), { mode }),
        'REPLAY_MISMATCH',
      );
      await rejectsCode(
        replayed(file, (reader) => reader.display('x'), { mode }),
        'REPLAY_MISMATCH',
        /Escape/,
      );
    });

    it('tells whether it was used up, before closing or after', async () => {
      const early = await replayed(file, sending('00a4000c023f00'), { mode });
      throwsCode(
        () => early.assertUsedUp(),
        'REPLAY_MISMATCH',
        /1 more command is in it.*READ BINARY/,
      );
      const device = await replay(file, { mode });
      await using({ device }, async (reader) => {
        throwsCode(() => device.assertUsedUp(), 'REPLAY_MISMATCH', /more commands are/);
        await sending('00a4000c023f00', READ)(reader);
        device.assertUsedUp();
      });
    });

    it('remembers a mismatch that the application swallowed', async () => {
      const careless = (reader) => outcomeOf(sending('00a4000c023f00', READ, READ)(reader));
      const device = await replayed(file, careless, { mode });
      throwsCode(() => device.assertUsedUp(), 'REPLAY_MISMATCH', /actual .*READ BINARY/);
    });

    it('lets the data of a chosen command differ, across blocks, but not its header', async () => {
      const ignoreData = ({ ins }) => ins === 0x88;
      const nonce = (fill, p1 = '00') => sending(`0088${p1}00ff${fill.repeat(255)}`, READ);
      const signed = await recorded(simulate('acr83-tpdu'), nonce('01'));
      (await replayed(signed, nonce('02'), { mode, ignoreData })).assertUsedUp();
      await rejectsCode(replayed(signed, nonce('02'), { mode }), 'REPLAY_MISMATCH', /ignoreData/);
      await rejectsCode(
        replayed(signed, nonce('02', '01'), { mode, ignoreData }),
        'REPLAY_MISMATCH',
      );
    });

    it('answers at once, or at the recorded pace', async () => {
      const slow = await recorded(simulate(), async (reader, device) => {
        const card = await reader.connect();
        device.inject({ type: 'slow-reply', ms: 80 });
        await send(card, READ);
      });
      const race = async (timing) => {
        let winner;
        await replayed(
          slow,
          async (reader) => {
            const answer = send(await reader.connect(), READ);
            winner = await Promise.race([answer, sleep(20, 'timer')]);
            expect(await answer).to.equal(ZEROS);
          },
          { mode, timing },
        );
        return winner;
      };
      expect([await race('instant'), await race('recorded')]).to.deep.equal([ZEROS, 'timer']);
    });

    it("replays a reader's error, and a card pulled in the middle of a command", async () => {
      const outcomes = await roundTrip(
        simulate(),
        async (reader, stage) => {
          const card = await reader.connect();
          stage?.inject({ type: 'slot-error', bError: 0x0a });
          const refused = await outcomeOf(send(card, READ));
          stage?.once('keypad', () => stage.remove());
          const pulled = await outcomeOf(card.verifyPin({ format: 'piv', reference: 0x80 }));
          stage?.insert();
          return [refused, pulled, await send(await reader.waitForCard(), READ)];
        },
        { mode },
      );
      expect(outcomes).to.deep.equal(['READER_ERROR', 'CARD_REMOVED', ZEROS]);
    });

    it('replays resets and a table of data rates', async () => {
      const { descriptor } = model();
      descriptor[27] = 2;
      const outcome = await roundTrip(
        simulate({ descriptor, dataRates: [10752, 62500] }),
        async (reader) => {
          const card = await reader.connect();
          await card.reset();
          await card.reset({ cold: true });
          return [card.bitRate, await send(card, READ)];
        },
        { mode },
      );
      expect(outcome).to.deep.equal([62500, ZEROS]);
    });

    it('replays a reader that chooses the protocol itself', async () => {
      const session = async (reader) => {
        const card = await reader.connect();
        return [card.protocol, await send(card, READ)];
      };
      const outcome = await roundTrip(simulate(model({ features: 0x1047a })), session, { mode });
      expect(outcome).to.deep.equal(['T=1', ZEROS]);
    });

    it('keeps the slots and interfaces of a reader apart', async () => {
      const session = async (device, more = {}) => {
        const readers = [];
        for (const slot of [0, 1, 2]) readers.push(await openReader({ device, slot, ...more }));
        const answers = [];
        for (const reader of readers) answers.push(await send(await reader.connect(), READ));
        for (const reader of readers) await reader.close();
        return answers;
      };
      const device = simulate({
        descriptor: [model({ slots: 2 }).descriptor, model({ features: 0x4047a }).descriptor],
      });
      for (const slot of [0, 1, 2])
        device.insert(simulateCard({ application: () => `0${slot}9000` }), slot);
      const record = `${file}-slots`;
      const answers = await session(device, { record });
      expect(await session(await replay(record, { mode })))
        .to.deep.equal(answers)
        .and.include('029000');
    });
  });
}

describe('replay message by message', () => {
  it('lets the number of status polls differ, and with it bSeq, past its wrap', async () => {
    const polling = (count) => async (reader) => {
      const card = await reader.connect();
      for (let i = 0; i < count; i++) expect(await reader.status()).to.equal('active');
      expect(await send(card, READ)).to.equal(ZEROS);
    };
    const file = await recorded(simulate('acr83-tpdu'), polling(3));
    for (const count of [0, 3, 300]) (await replayed(file, polling(count))).assertUsedUp();
  });

  const FAULTS = [
    { type: 'lost-reply' },
    { type: 'short-reply' },
    { type: 'empty-packet' },
    { type: 'padded-reply' },
    { type: 'stall', endpoint: 'in' },
    { type: 'stall', endpoint: 'out' },
    { type: 'slow-reply', ms: 5000 },
    { type: 'lost-block', direction: 'from-card', times: 9 },
  ];
  for (const fault of FAULTS) {
    it(`replays ${Object.values(fault).join(' ')}, and the recovery`, async () => {
      const [, after] = await roundTrip(simulate('acr83-tpdu'), async (reader, stage) => {
        const card = await reader.connect();
        stage?.inject(fault);
        const first = await outcomeOf(card.transmit(READ, { timeoutMs: 100 }));
        stage?.clearFaults();
        return [first, await send(await reader.connect(), READ)];
      });
      expect(after).to.equal(ZEROS);
    });
  }

  for (const interrupt of [true, false]) {
    it(`replays insertion and removal on a reader that ${interrupt ? 'notifies' : 'is polled'}`, async () => {
      const events = await roundTrip(
        simulate({ ...model(), interrupt }, { card: null }),
        async (reader, stage) => {
          const seen = [await reader.status()];
          if (stage) void sleep(interrupt ? 5 : 600).then(() => stage.insert());
          seen.push(await send(await reader.waitForCard(), READ));
          // The replay is not asked for these polls, and must not wait for them.
          for (let i = 0; stage && interrupt && i < 2; i++) await reader.status();
          stage?.remove();
          await once(reader, 'cardRemoved');
          return [...seen, reader.cardPresent];
        },
      );
      expect(events).to.deep.equal(['absent', ZEROS, false]);
    });
  }

  for (const [action, event, code] of [
    ['remove', 'cardRemoved', 'CARD_REMOVED'],
    ['unplug', 'removed', 'READER_REMOVED'],
  ]) {
    it(`gives ${code}, whether or not the test waits as the user did`, async () => {
      const session = (waits) => async (reader, stage?) => {
        const card = await reader.connect();
        stage?.[action]();
        if (waits) await once(reader, event);
        await rejectsCode(send(card, READ), code);
      };
      const file = await recorded(simulate(), session(true));
      for (const waits of [true, false]) (await replayed(file, session(waits))).assertUsedUp();
    });
  }

  it('leaves voltage and exchange level free, as replay as APDUs does', async () => {
    const file = await recorded(simulate(), sending(READ));
    const at3V = async (reader) => send(await reader.connect({ voltage: 3 }), READ);
    for (const mode of ['messages', 'apdus']) {
      const device = await replay(file, { mode });
      expect(await using({ device, level: 'tpdu' }, at3V)).to.equal(ZEROS);
      device.assertUsedUp();
    }
  });

  it('stalls a control request that the recording lacks', async () => {
    const device = await replay(captured('acr83-t1.pcapng'));
    await device.claim(0);
    await rejectsCode(device.claim(0), 'READER_BUSY');
    await rejectsCode(device.read(0x8f, 64), 'USB_ERROR');
    const setup = { bmRequestType: 0xa1, bRequest: 3, wValue: 0, wIndex: 0, wLength: 4 };
    await rejectsCode(device.control(setup), 'USB_ERROR', /GET_DATA_RATES stalled/);
    await device.close();
  });
});

describe('replay', () => {
  it('refuses wrong options', async () => {
    const wrong = [
      { mode: 'strict' },
      { timing: true },
      { ignoreData: [] },
      { index: -1 },
      { serial: 1 },
      { nonce: 1 },
      { model: model() },
      { model: 'acr84' },
      { model: 'acr83', descriptor: '' },
    ];
    for (const options of wrong)
      await rejectsCode(replay(captured('acr83-t1.pcapng'), options), 'INVALID_ARGUMENT');
  });

  it('never loads libusb, and lets the process end', function () {
    this.timeout(60_000);
    const program = `
      require('./lib/capture').replay(process.argv[1], { timing: 'recorded' })
        .then((device) => require('./lib').openReader({ device }))
        .then((reader) => reader.connect().then(() => reader.close()))
        .then(() => console.log(Object.keys(require.cache).join('\\n')));`;
    const file = captured('acr83-card-removal.pcapng');
    const loaded = execFileSync(process.execPath, ['-e', program, file], {
      cwd: dist(),
      encoding: 'utf8',
    });
    expect(loaded).to.include('lib/capture/index.js').and.not.include('node_modules/usb/');
  });
});
