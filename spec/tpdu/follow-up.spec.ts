/** When a status word leads to another command, and when it must not. */
import { expect } from 'chai';
import { descriptor, reply, scripted, useReaders } from '../support/readers';

describe('following up', () => {
  const { connect } = useReaders();

  /** Sends `command` to a card that gives `answers` in turn. */
  async function dialogue(protocol, command, answers, options = {}) {
    const [sent, times] = [[], []];
    const wrap = scripted((m) => {
      if (m[0] !== 0x6f) return undefined;
      times.push(performance.now());
      return [reply('80', answers[sent.push(m.toString('hex', 10)) - 1])];
    });
    const { card } = await connect(
      { descriptor: descriptor({ dwFeatures: 0x2047a }) },
      { protocol },
      { wrap },
    );
    const { data, sw } = await card.transmit(command, options);
    return { sent, times, response: data.toString('hex') + sw.toString(16) };
  }

  it('never repeats a command under secure messaging', async () => {
    for (const cla of ['0c', '08', '05', '1c', '8c', '84', 'a4', '60', 'e1']) {
      const { sent, response } = await dialogue(
        'T=1',
        `${cla}b000000d9701008e08${'ab'.repeat(8)}00`,
        ['6c0e', '6988'],
      );
      expect([sent.length, response], cla).to.deep.equal([1, '6c0e']);
    }
    for (const cla of ['00', '03', '80', '94', 'a0', '41', 'c1', 'ff'])
      expect((await dialogue('T=1', `${cla}b0000000`, ['6c01', 'ab9000'])).response, cla).to.equal(
        'ab9000',
      );
  });

  it('pauses before it repeats a T=0 command, or a GET RESPONSE', async () => {
    const { times, response } = await dialogue('T=0', '00b00000f8', [
      '6cc7',
      '6102',
      '6c01',
      'ab9000',
    ]);
    expect(response).to.equal('ab9000');
    // A timer can fire up to a millisecond early.
    expect([times[1] - times[0], times[3] - times[2]].map((ms) => ms >= 9)).to.deep.equal([
      true,
      true,
    ]);
  });

  describe('a warning to a T=0 case 4', () => {
    const SELECT = '00a40004023f0000';
    const fetching = { fetchAfterWarning: true };

    it('fetches the data if asked to, and keeps the warning', async () => {
      for (const warning of ['6310', '6283', '9110']) {
        const { sent, response } = await dialogue(
          'T=0',
          SELECT,
          [warning, '6c02', 'abcd9000'],
          fetching,
        );
        expect([sent.slice(1), response]).to.deep.equal([
          ['00c0000000', '00c0000002'],
          `abcd${warning}`,
        ]);
      }
      expect(
        (await dialogue('T=0', SELECT, ['6310', 'ab6101', 'cd9000'], fetching)).response,
      ).to.equal('abcd6310');
    });

    it('stays the answer where there is nothing to fetch, but not where the data breaks off', async () => {
      expect((await dialogue('T=0', SELECT, ['6310', '6985'], fetching)).response).to.equal('6310');
      expect(
        (await dialogue('T=0', SELECT, ['6310', 'ab6101', '6f00'], fetching)).response,
      ).to.equal('ab6f00');
    });

    it('is left alone otherwise', async () => {
      for (const [protocol, command, answer, options] of [
        ['T=0', SELECT, '6310', {}],
        ['T=0', SELECT, '6310', { ...fetching, raw: true }],
        ['T=1', SELECT, '6310', fetching],
        ['T=0', SELECT, '9000', fetching],
        ['T=0', SELECT, '6a82', fetching],
        ['T=0', '00a40004023f00', '6310', fetching],
        ['T=0', '00b0000002', '6282', fetching],
        ['T=0', '00200001043132333400', '63c2', fetching],
      ]) {
        const { sent, response } = await dialogue(protocol, command, [answer, 'ab9000'], options);
        expect([sent.length, response]).to.deep.equal([1, answer]);
      }
    });
  });
});
