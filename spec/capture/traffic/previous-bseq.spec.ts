import { expect } from 'chai';
import { toMaskedBytes } from '../../../lib/capture/formats/masked-bytes';
import { Dissector } from '../../../lib/capture/traffic/dissector';
import { resolvePreviousBSeq } from '../../../lib/capture/traffic/previous-bseq';
import { simulate, simulateCard } from '../../../lib/simulator';
import { send } from '../../../tools/captures/sessions';
import { message, messagesIn, pcap, roundTrip, scratch, traffic } from '../support';

const LONG = `00d6000050${'ab'.repeat(80)}`;
const START = [message(0x6f, 0, '00b0000001'), message(0x80, 0, '559000'), message(0x6f, 1, LONG)];

const responsesIn = async (frames) =>
  (await messagesIn(scratch(pcap(traffic(frames))))).flatMap(({ response }) => response ?? []);

describe('a reply with the bSeq before', () => {
  for (const [name, protocol] of [
    ['acr83', 'T=1'],
    ['acr83-tpdu', 'T=0'],
    ['acr83-tpdu', 'T=1'],
  ]) {
    it(`is not replayed as the response of a ${protocol} card in ${name}`, async () => {
      const application = (apdu) => (apdu[1] === 0xd6 ? '6581' : '559000');
      const device = simulate(name, { card: simulateCard({ protocol, application }) });
      const session = async (reader, stage?) => {
        const card = await reader.connect();
        await send(card, '00b0000001');
        stage?.inject({ type: 'stale-reply' });
        return send(card, LONG);
      };
      expect(await roundTrip(device, session, { mode: 'apdus' })).to.equal('6581');
    });
  }

  it('is stale if the exact bSeq follows', async () => {
    const frames = [...START, message(0x80, 0, '559000'), message(0x80, 1, '6581')];
    expect(await responsesIn(frames)).to.deep.equal(['559000', '6581']);
  });

  it('is the answer if nothing else comes', async () => {
    const frames = [...START, message(0x80, 0, '6581'), message(0x65, 2), message(0x81, 2)];
    expect(await responsesIn(frames)).to.deep.equal(['559000', '6581']);
  });

  it('is held back until a later batch settles it', async () => {
    async function* batches() {
      for (const bytes of [...START, message(0x80, 0, '559000'), message(0x80, 1, '6581')])
        yield [
          { kind: bytes[0] < 0x80 ? 'command' : 'reply', channel: 0, frame: toMaskedBytes(bytes) },
        ];
    }
    const lags = [];
    for await (const batch of resolvePreviousBSeq(batches(), false))
      lags.push(...batch.map(({ frame }) => frame.answersLatest));
    expect(lags).to.deep.equal([undefined, undefined, undefined, false, undefined]);
  });

  it('counts, while recording, only after a probe', () => {
    const answers = (before) => {
      const conversation = new Dissector();
      for (const frame of [before, START[2]]) conversation.command(toMaskedBytes(frame));
      return conversation.reply(toMaskedBytes(message(0x80, 0, '9000'))).answers !== undefined;
    };
    expect([message(0x65, 0), START[0]].map(answers)).to.deep.equal([true, false]);
  });
});
