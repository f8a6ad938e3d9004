/** The ACR83 gets what its vendor's driver would send. spec/guest/comparison.guest.ts runs the two side by side. */
import { expect } from 'chai';
import { rejectsCode } from '../support/assertions';
import {
  atrWithTck,
  CHALLENGE,
  overriding,
  PIV,
  reply,
  scripted,
  useReaders,
} from '../support/readers';

describe('the ACR83', () => {
  const { open } = useReaders();

  /** `traffic()` gives all but the polls since it was last called: type, byte 7 and data, or the request. */
  async function watched(card = {}, inner = (device) => device) {
    const seen = [];
    const wrap = (simulated) => {
      const device = inner(simulated);
      return overriding(device, {
        write(endpoint, m) {
          if (m[0] !== 0x65)
            seen.push(`${m.toString('hex', 0, 1)} ${m[7]} ${m.toString('hex', 10)}`.trim());
          return device.write(endpoint, m);
        },
        control: (setup) => (seen.push('control'), device.control(setup)),
        clearHalt: (endpoint) => (seen.push('clear halt'), device.clearHalt(endpoint)),
      });
    };
    return { ...(await open('acr83', card, { wrap })), traffic: () => seen.splice(0) };
  }

  it('gets nothing else from open to close, through a PIN entry', async () => {
    const { reader, device, traffic } = await watched();
    device.keypad.press('123456', 'enter');
    const card = await reader.connect();
    await card.transmit(CHALLENGE, { timeoutMs: 60_000 });
    await card.verifyPin(PIV);
    await reader.close();
    expect(traffic()).to.deep.equal([
      '6b 0 0400000000',
      '62 1',
      '6f 0 ff119678',
      '61 1 9610004500fe00',
      `6f 0 ${CHALLENGE}`,
      `69 0 00008208000806020109040000000000200080${'08' + 'ff'.repeat(8)}`,
      '63 0',
    ]);
  });

  it('gets 5 V, 1.8 V and 3 V twice over, with no power-off', async () => {
    const { reader, traffic } = await watched({ voltages: [] });
    traffic();
    await rejectsCode(reader.connect(), 'CARD_MUTE');
    expect(traffic()).to.deep.equal(['62 1', '62 3', '62 2', '62 1', '62 3', '62 2']);
  });

  it('is not asked to power an empty slot', async () => {
    const { reader, traffic } = await watched(null);
    await rejectsCode(reader.connect(), 'NO_CARD');
    await reader.close();
    expect(traffic()).to.deep.equal(['6b 0 0400000000']);
  });

  it('gets PPS1 whenever the card has TA1, counted down until it fits', async () => {
    for (const [ta1, pps] of [
      ['11', 'ff1111ff'],
      ['21', 'ff1121cf'],
      ['97', 'ff119678'],
      ['17', 'ff1116f8'],
    ]) {
      const { reader, traffic } = await watched({ atr: atrWithTck(`90 ${ta1} 80 01`) });
      await reader.connect();
      expect(traffic()[2]).to.equal(`6f 0 ${pps}`);
    }
  });

  it('is not asked for its parameters after it refuses some', async () => {
    const refusing = scripted(([type]) =>
      type === 0x61 ? [reply('82', '', '400a00')] : undefined,
    );
    const { reader, traffic } = await watched({ atr: atrWithTck('80 81 00') }, refusing);
    await reader.connect();
    expect(traffic().map((it) => it.slice(0, 2))).to.deep.equal(['6b', '62', '61']);
  });

  it('is only polled after it has been silent', async () => {
    const losing = (device) => (device.inject({ type: 'lost-reply' }), device);
    expect((await watched(null, losing)).traffic()).to.deep.equal(['6b 0 0400000000']);
  });

  it('gets Abort when the caller asks, and not when the card is pulled', async () => {
    const { reader, device, traffic } = await watched();
    const card = await reader.connect();
    const after = async (interrupt, code, options?) => {
      device.once('keypad', () => setImmediate(interrupt));
      await rejectsCode(card.verifyPin({ ...PIV, ...options }), code);
      await reader.status();
      return traffic()
        .slice(-2)
        .map((it) => it.slice(0, 7));
    };
    const stopper = new AbortController();
    expect(await after(() => stopper.abort(), 'ABORTED', { signal: stopper.signal })).to.deep.equal(
      ['control', '72 0'],
    );
    expect(await after(() => device.remove(), 'CARD_REMOVED')).to.deep.equal(['69 0 00']);
  });
});
