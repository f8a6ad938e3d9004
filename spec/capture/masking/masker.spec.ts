/** No PIN in a recording, a transcript or a mismatch: not as bytes, and not in a checksum. */
import { expect } from 'chai';
import fc from 'fast-check';
import { readFileSync } from 'node:fs';
import { toMaskedBytes, show } from '../../../lib/capture/formats/masked-bytes';
import { erase, Masker } from '../../../lib/capture/masking/masker';
import { simulate, simulateCard } from '../../../lib/simulator';
import { send } from '../../../tools/captures/sessions';
import { model, withTck } from '../../simulator/support';
import { bytes, rejectsCode, seeded } from '../../support/assertions';
import {
  apdusIn,
  block,
  decoded,
  message,
  pcap,
  recorded,
  replayed,
  scratch,
  traffic,
  transfers,
  urbsOf,
} from '../support';

const t1Card = (ifsc, crc = false) => ({
  atr: withTck(`3B 80 81 ${crc ? 71 : 31} ${ifsc} 45 ${crc ? '01' : ''}`),
});
const EXTENDED_LEVEL = model({ features: 0x404ba, maxMessage: 80 });
/** The driver writes to an APG8201 a packet at a time. */
const APG8201 = { ...model(), level: 'short-apdu', vendorId: 0x072f, productId: 0x8201 };

const short = (ins, length) => (fill) =>
  `00${ins}0080${length.toString(16).padStart(2, '0')}${fill.repeat(length)}`;
const extended = (fill) => `00200080000258${fill.repeat(600)}`;
const fault = (type, direction, after = 0) => ({ type, direction, after });

/** The bytes of every transfer, without the times. */
const wireOf = async (file) => (await urbsOf(file)).map(({ data }) => data.toString('hex'));

function staged(reader, card = {}, answer = () => '9000') {
  return simulate(reader, { card: simulateCard({ ...card, application: answer }) });
}

describe('masking', () => {
  const CASES = {
    'a whole APDU': ['acr83', {}, short('20', 8)],
    'CHANGE REFERENCE DATA on T=0': ['acr83-tpdu', { protocol: 'T=0' }, short('24', 16)],
    'RESET RETRY COUNTER in a block': ['acr83-tpdu', {}, short('2c', 15)],
    'a block with a CRC': ['acr83-tpdu', t1Card('FE', true), short('20', 8)],
    'a chain of one-byte blocks': ['acr83-tpdu', t1Card('01'), short('20', 8)],
    'a chain with a damaged block': [
      'acr83-tpdu',
      t1Card('03'),
      short('20', 8),
      fault('damaged-block', 'to-card', 2),
    ],
    'a chain with a lost answer': [
      'acr83-tpdu',
      t1Card('04'),
      short('20', 9),
      fault('lost-block', 'from-card', 1),
    ],
    'a chain that changes its IFSC': [
      'acr83-tpdu',
      t1Card('06'),
      short('20', 30),
      { type: 'ifs-request', size: 9 },
    ],
    'an extended APDU in blocks': ['acr83-tpdu', {}, extended],
    'an extended-level chain': [EXTENDED_LEVEL, {}, extended],
    'ENVELOPEs on T=0': ['acr83-tpdu', { protocol: 'T=0' }, extended],
    'a write in several packets': [APG8201, {}, short('20', 200)],
    'a malformed command': ['acr83-tpdu', {}, (fill) => `00d60080${fill.repeat(6)}`],
  };
  for (const [name, [reader, card, apdu, ...faults]] of Object.entries(CASES)) {
    it(`leaves no trace of a PIN in ${name}, and still replays`, async () => {
      const session = (fill) => async (opened, device?) => {
        const connected = await opened.connect();
        device?.inject(...faults);
        expect(await send(connected, apdu(fill), true)).to.equal('9000');
        await send(connected, '00d6000002beef');
      };
      // If two PINs give the same recording, it says nothing of either.
      const [one, other] = await Promise.all(
        ['31', '76'].map((fill) => recorded(staged(reader, card), session(fill))),
      );
      expect(await wireOf(one)).to.deep.equal(await wireOf(other));
      expect((await apdusIn(one)).at(-1)).to.equal('00d6000002beef');
      for (const mode of ['messages', 'apdus'])
        (await replayed(one, session('39'), { mode })).assertUsedUp();

      const plain = await recorded(staged(reader, card), session('76'), { mask: false });
      expect((await apdusIn(plain, { mask: false })).join()).to.include('7676');
      const shown = (await decoded(plain)).map(({ abData, apdu }) => `${abData} ${apdu}`);
      expect(shown).to.deep.equal(
        (await decoded(one)).map(({ abData, apdu }) => `${abData} ${apdu}`),
      );
    });
  }

  it('masks keypad digits, even in a reply that is split, cut short or repeated', async () => {
    for (const type of ['split-reply', 'short-reply', 'stale-reply']) {
      const session = (digits) => async (reader, device) => {
        device.inject({ type, on: 'Escape', times: 2 });
        device.keypad.press(digits, 'enter');
        await reader.readKeys({ timeoutMs: 30 }).catch(() => undefined);
        device.clearFaults();
        device.inject({ type: 'stale-reply' });
        await reader.status();
      };
      const files = await Promise.all(
        ['1234567890123456', '9876543210987654'].map((digits) =>
          recorded(simulate(), session(digits)),
        ),
      );
      expect(await wireOf(files[0])).to.deep.equal(await wireOf(files[1]));
    }
  });

  describe('by a hook', () => {
    const mask = ({ ins }) => ({ command: ins === 0xda, response: ins === 0xca });
    const HOOKED = {
      'GET RESPONSE': ['acr83-tpdu', { protocol: 'T=0' }, 300],
      'a status word that is split between two blocks': ['acr83-tpdu', {}, 253],
      'a status word in a block of its own': ['acr83-tpdu', {}, 254],
      'damaged and repeated blocks': [
        'acr83-tpdu',
        {},
        300,
        fault('damaged-block', 'from-card'),
        fault('repeated-block', 'from-card', 2),
      ],
      'a stale reply': ['acr83', {}, 20, { type: 'stale-reply', after: 1 }],
      'an extended-level chain': [EXTENDED_LEVEL, {}, 139],
    };
    for (const [name, [reader, card, length, ...faults]] of Object.entries(HOOKED)) {
      it(`covers a command and a response, through ${name}`, async () => {
        const session = (fill) => async (opened, device?) => {
          const connected = await opened.connect();
          device?.inject(...faults);
          expect(await send(connected, '00ca000001aa00')).to.equal(`${fill.repeat(length)}6283`);
          await send(connected, short('da', 5)(fill));
          expect(await send(connected, '00b0000001')).to.equal('559000');
        };
        const answers = (fill) => (apdu) =>
          ({ 0xca: `${fill.repeat(length)}6283`, 0xb0: '559000' })[apdu[1]] ?? '9000';
        const [one, other] = await Promise.all(
          ['11', 'e7'].map((fill) =>
            recorded(staged(reader, card, answers(fill)), session(fill), { mask }),
          ),
        );
        expect(await wireOf(one)).to.deep.equal(await wireOf(other));
        for (const mode of ['messages', 'apdus']) await replayed(one, session('2a'), { mode });
      });
    }

    it('ends the recording if it throws, and leaves the card alone', async () => {
      const errors = [];
      const options = { mask: () => expect.fail('oops'), onError: (error) => errors.push(error) };
      const file = await recorded(
        staged('acr83'),
        async (reader) => {
          expect(await send(await reader.connect(), short('20', 4)('76'))).to.equal('9000');
        },
        options,
      );
      await new Promise(setImmediate);
      expect(errors.map(({ code }) => code)).to.deep.equal(['FILE_ERROR']);
      expect(readFileSync(file).includes('vvvv')).to.equal(false);
    });
  });

  it('keeps PINs out of a mismatch, and where they differ too', async () => {
    const session = (apdu) => async (reader) => send(await reader.connect(), apdu);
    for (const mode of ['messages', 'apdus']) {
      const file = await recorded(staged('acr83-tpdu'), session('0020008004a1a2a3a4'), {
        mask: false,
      });
      const messages = [];
      for (const apdu of ['0020008004a1a2a3b4', '0020008004b1a2a3a4', '0024008004a1a2a3a4']) {
        messages.push(
          (
            await rejectsCode(
              replayed(file, session(apdu), { mode }),
              'REPLAY_MISMATCH',
              /\*\* \*\*/,
            )
          ).message,
        );
      }
      expect(messages[0]).to.equal(messages[1]).and.include('in masked data');
      expect(messages.join()).not.to.match(/\b[ab][1-4]\b/);
    }
  });

  describe("in other drivers' traffic", () => {
    const PIN = '76767676';
    const VERIFY = `0020008004${PIN}`;
    const ifs = [block(0xc1, 'fe'), block(0xe1, 'fe')];
    const damage = (sound) => Buffer.concat([sound.subarray(0, -1), Buffer.of(sound.at(-1) ^ 1)]);
    const TRAFFIC = {
      'blocks with node addresses': transfers([block(0x00, VERIFY, 0x10), block(0, '9000', 0x01)]),
      'a damaged block': transfers(ifs, [damage(block(0x00, VERIFY)), block(0x81)]),
      'a damaged first block': transfers([
        damage(block(0x00, `0020008020${PIN.repeat(7)}7676`)),
        '9000',
      ]),
      'a VERIFY that is also a sound block': transfers([block(0x20, `0005${PIN}`), '9000']),
      'a chain that is abandoned unseen': transfers(
        ifs,
        [block(0x20, '00d60000'), block(0x90)],
        [block(0x40, VERIFY), block(0, '9000')],
      ),
      'a chain that is aborted': transfers(
        ifs,
        [block(0x20, '00d60000'), block(0xc2)],
        [block(0xe2), block(0x90)],
        [block(0x60, '002000800876'), block(0x80)],
      ),
      'the end of a chain of blocks': transfers([block(0x40, PIN + PIN), block(0, '9000')]),
      'the end of an extended-level chain': transfers(
        [PIN, '', '000300', '000010'],
        [PIN, '9000', '000200'],
      ),
      'T=0 at character level': transfers(['0020008004', 'df'], ['76', '20'], ['767676', '9000']),
      'a short command in an ENVELOPE': transfers([`00c2000009${VERIFY}`, '9000']),
      'ENVELOPEs after an unfinished run': transfers(
        ['00c200000800d6000000020000', '9000'],
        [`00c200000b00200080000200${PIN}`, '9000'],
      ),
      'an escape that wraps an APDU': [message(0x6b, 0, `ff20000004${PIN}`), message(0x83, 0)],
      "a PUK in a pad's template": [
        message(
          0x69,
          0,
          `01 00 82 08 00 00 08 0804 01 02 02 0904 0001 000000 002c008008${PIN}ffffffff`,
        ),
        message(0x80, 0, '9000'),
      ],
      'a Secure that makes no sense': [message(0x69, 0, `04${PIN}`), message(0x80, 0, '9000')],
      "a reply's padding": [message(0x65, 0), Buffer.concat([message(0x81, 0), bytes(PIN)])],
      'a reply without its header': [message(0x65, 0), message(0x81, 0), bytes(`ff${PIN}`)],
    };
    for (const [name, frames] of Object.entries(TRAFFIC)) {
      it(`finds the PIN in ${name}`, async () => {
        const entries = await decoded(scratch(pcap(traffic(frames))));
        expect(entries).to.have.length(1 + frames.length);
        expect(JSON.stringify(entries)).not.to.include('76');
      });
    }

    it('shows a chained block that only looks like a VERIFY, once T=1 is certain', async () => {
      const frames = transfers(
        ifs,
        [block(0x20, '000500000299'), block(0x90)],
        [block(0x40, '99'), block(0, '9000')],
      );
      expect(await apdusIn(scratch(pcap(traffic(frames))))).to.deep.equal(['00050000029999']);
    });

    it('masks nothing after a PIN instruction that was answered without data', async () => {
      const frames = transfers(['8024000008', '6d00'], ['00d6000001aa', '9000']);
      expect(await apdusIn(scratch(pcap(traffic(frames))))).to.include('00d6000001aa');
    });

    it('keeps a damaged block damaged when it overwrites it', () => {
      const masker = new Masker();
      transfers(ifs).forEach((frame, i) =>
        masker.follow(toMaskedBytes(frame), i ? 'reply' : 'command'),
      );
      // With this length the filler happens to make a right LRC.
      const frame = toMaskedBytes(message(0x6f, 1, damage(block(0x00, '76'.repeat(0x2a)))));
      const erased = erase(frame, masker.follow(frame, 'command'));
      expect(erased.subarray(10).reduce((sum, byte) => sum ^ byte)).not.to.equal(0);
    });

    it('masks the data of a PIN command, and Lc in a chain, however T=1 cuts and repeats it', () => {
      const cuts = fc.array(fc.tuple(fc.integer({ min: 1, max: 9 }), fc.nat(2)), {
        minLength: 30,
        maxLength: 30,
      });
      const property = fc.property(fc.integer({ min: 1, max: 25 }), cuts, (length, sizes) => {
        const masker = new Masker();
        let [rest, offset] = [bytes(short('20', length)('76')), 0];
        for (const [n, [size, repeats]] of sizes.entries()) {
          const inf = rest.subarray(0, size);
          if (inf.length === 0) break;
          rest = rest.subarray(size);
          const sent = block(((n % 2) << 6) | (rest.length ? 0x20 : 0), inf.toString('hex'));
          const header = offset === 0 && rest.length === 0 ? 5 : 4;
          const open = Math.min(Math.max(header - offset, 0), inf.length);
          for (let i = 0; i <= repeats; i++) {
            const step = masker.follow(toMaskedBytes(message(0x6f, n, sent)), 'command');
            masker.follow(toMaskedBytes(message(0x80, n, block(0x81))), 'reply');
            const hidden = open < inf.length ? inf.length - open + 1 : 0;
            expect(show(step.abData)).to.equal(
              sent.toString('hex', 0, sent.length - hidden) + '**'.repeat(hidden),
            );
          }
          offset += size;
        }
      });
      fc.assert(property, seeded());
    });
  });
});
