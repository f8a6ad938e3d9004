/** Sessions in which time plays a part: pauses, polls, late replies and calls that give up. */
import { expect } from 'chai';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { toMaskedBytes } from '../../../lib/capture/formats/masked-bytes';
import { withoutBusyProbes } from '../../../lib/capture/replay/polls';
import { SequenceMap } from '../../../lib/capture/replay/sequence';
import { simulate, simulateCard } from '../../../lib/simulator';
import { send } from '../../../tools/captures/sessions';
import { model } from '../../simulator/support';
import { rejectsCode } from '../../support/assertions';
import { message, messagesIn, outcomeOf, recorded, replayed, roundTrip } from '../support';

const READ = '00b0000004';
const ZEROS = '000000009000';
const PIV = { format: 'piv', reference: 0x80 };
const POLL = 0x65;

const staged = (name, protocol) => simulate(name, { card: simulateCard({ protocol }) });

describe('a pause of the application', () => {
  it('does not let a later card into the slot', async () => {
    const outcome = await roundTrip(simulate('acr83', { card: null }), async (reader, stage) => {
      await sleep(stage ? 60 : 200);
      const first = await outcomeOf(reader.connect());
      stage?.insert();
      return [first, await send(await reader.waitForCard(), READ)];
    });
    expect(outcome).to.deep.equal(['NO_CARD', ZEROS]);
  });

  for (const [when, card] of [
    ['opening', undefined],
    ['an insertion', null],
  ]) {
    it(`may be left out between ${when} and a connect that found the card gone`, async () => {
      const outcome = await roundTrip(simulate('acr83', { card }), async (reader, stage) => {
        if (card === null) {
          stage?.insert();
          await once(reader, 'card');
        }
        stage?.remove();
        if (stage) await sleep(50);
        return outcomeOf(reader.connect());
      });
      expect(outcome).to.equal('NO_CARD');
    });
  }

  for (const interrupt of [true, false]) {
    it(`does not change the status of a reader that ${interrupt ? 'notifies' : 'is polled'}`, async () => {
      const outcome = await roundTrip(
        simulate({ ...model(), interrupt }),
        async (reader, stage) => {
          await reader.connect();
          await sleep(350);
          const status = await reader.status();
          stage?.remove();
          await once(reader, 'cardRemoved');
          return status;
        },
      );
      expect(outcome).to.equal('active');
    });
  }

  it('misses no event at the recorded pace', async () => {
    const session = async (reader, stage?) => {
      await reader.connect();
      await sleep(30);
      const before = reader.cardPresent;
      if (stage) setTimeout(() => stage.remove(), 300);
      await once(reader, 'cardRemoved');
      return before;
    };
    expect(await roundTrip(simulate(), session, { timing: 'recorded' })).to.equal(true);
  });
});

describe('the abort of a status poll', () => {
  const session = (aborts) => async (reader, stage?) => {
    const card = await reader.connect();
    if (aborts) {
      stage?.inject({ type: 'lost-reply', on: 'GetSlotStatus' });
      await rejectsCode(reader.status({ timeoutMs: 20 }), 'TIMEOUT');
    }
    expect(await send(card, READ)).to.equal(ZEROS);
  };

  for (const timing of ['instant', 'recorded']) {
    it(`may be in the recording alone, or in both, with ${timing} timing`, async () => {
      const file = await recorded(simulate(), session(true));
      expect((await messagesIn(file)).map((it) => it.messageType)).to.include('PC_to_RDR_Abort');
      for (const aborts of [false, true])
        (await replayed(file, session(aborts), { timing })).assertUsedUp();
    });
  }

  it('may be in the replay alone', async () => {
    const file = await recorded(simulate(), async (reader, stage) => {
      await reader.connect();
      stage.inject({ type: 'slow-reply', ms: 200, on: 'GetSlotStatus' });
      await reader.status();
    });
    let status;
    const closeEarly = async (reader) => {
      await reader.connect();
      status = outcomeOf(reader.status());
      await new Promise(setImmediate);
    };
    (await replayed(file, closeEarly, { timing: 'recorded' })).assertUsedUp();
    expect(await status).to.equal('READER_CLOSED');
  });
});

describe('a late T=0 reply', () => {
  const session = async (reader, stage?) => {
    const card = await reader.connect();
    stage?.inject({ type: 'slow-reply', ms: 700, on: 'XfrBlock' });
    return [await outcomeOf(card.transmit(READ, { timeoutMs: 50 })), await send(card, READ)];
  };

  it('replays without the probes that waited for it', async () => {
    const file = await recorded(staged('acr83-tpdu', 'T=0'), session);
    (
      await replayed(file, async (reader) => {
        expect(await session(reader)).to.deep.equal(['OUTCOME_UNKNOWN', ZEROS]);
      })
    ).assertUsedUp();
  });

  const probing = (...times) =>
    times.flatMap((ms, i) => [
      { kind: 'command', time: 1000 * ms, frame: toMaskedBytes(message(POLL, i)) },
      {
        kind: 'reply',
        time: 1000 * ms,
        frame: toMaskedBytes(message(0x81, i, '', i < times.length - 1 ? '40e000' : '000000')),
      },
    ]);
  const kept = (events) =>
    withoutBusyProbes(events).flatMap(({ kind, time }) => (kind === 'command' ? time / 1000 : []));

  it('loses the busy probes of the call that got through, and no others', () => {
    expect(kept(probing(0, 101, 202, 303))).to.deep.equal([303]);
    expect(kept(probing(0, 101, 150, 251, 352, 453))).to.deep.equal([0, 101, 150, 453]);
  });

  it('keeps its own bSeq, however many probes are left out', () => {
    const sequence = new SequenceMap();
    sequence.note(7, 9, false);
    sequence.note(33, 10, true);
    expect([7, 33, 32].map((bSeq) => sequence.translate(bSeq))).to.deep.equal([9, 10, 9]);
  });
});

describe('a call that gave up, replayed as APDUs', () => {
  const READERS = [
    ['acr83', 'T=1'],
    ['acr83-tpdu', 'T=0'],
    ['acr83-tpdu', 'T=1'],
  ];
  for (const [name, protocol] of READERS) {
    it(`leaves the ${protocol} card in ${name} usable after a timeout`, async () => {
      const session = async (reader, stage?) => {
        const card = await reader.connect();
        stage?.inject({ type: 'slow-reply', ms: 200, on: 'XfrBlock' });
        return [await outcomeOf(card.transmit(READ, { timeoutMs: 50 })), await send(card, READ)];
      };
      const outcome = await roundTrip(staged(name, protocol), session, { mode: 'apdus' });
      expect(outcome).to.deep.equal(['OUTCOME_UNKNOWN', ZEROS]);
    });

    it(`leaves the ${protocol} card in ${name} usable after PIN entry is aborted`, async () => {
      const session = async (reader, stage?) => {
        const card = await reader.connect();
        const first = await outcomeOf(card.verifyPin({ ...PIV, signal: AbortSignal.timeout(80) }));
        stage?.keypad.press('123456', 'enter');
        return [first, (await card.verifyPin(PIV)).sw];
      };
      const [, sw] = await roundTrip(staged(name, protocol), session, { mode: 'apdus' });
      expect(sw).to.equal(0x9000);
    });
  }

  it('ends a T=0 session that ended when it was recorded', async () => {
    const session = async (reader, stage?) => {
      const card = await reader.connect();
      stage?.inject({ type: 'slow-reply', ms: 150, on: 'XfrBlock' }, { type: 'parity-error' });
      const first = await outcomeOf(card.transmit(READ, { timeoutMs: 50 }));
      return [first, await outcomeOf(send(card, READ)), await send(await reader.connect(), READ)];
    };
    const outcome = await roundTrip(staged('acr83-tpdu', 'T=0'), session, { mode: 'apdus' });
    expect(outcome).to.deep.equal(['OUTCOME_UNKNOWN', 'CARD_RESET', ZEROS]);
  });
});
