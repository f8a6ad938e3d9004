import { expect } from 'chai';
import { toMaskedBytes, show } from '../../../lib/capture/formats/masked-bytes';
import { Masker } from '../../../lib/capture/masking/masker';
import { block, message } from '../support';

const PIN = '767676767676';
const STARS = '*'.repeat(PIN.length);
const envelope = (content) =>
  `00c20000${(content.length / 2).toString(16).padStart(2, '0')}${content}`;

/** What shows of each command's part of an APDU. */
function shown(commands, reply = '9000') {
  const masker = new Masker();
  return commands.map((abData, bSeq) => {
    const step = masker.follow(toMaskedBytes(message(0x6f, bSeq, abData)), 'command');
    masker.follow(toMaskedBytes(message(0x80, bSeq, reply)), 'reply');
    return show(step.piece);
  });
}

describe('a PIN command in an ENVELOPE', () => {
  const BEFORE = {
    'a case 2 command': '0084000008',
    'data that is no command': '010203',
    'half a short command': '00d6000020',
    'half an extended command': '00d60000000100',
  };
  for (const [name, before] of Object.entries(BEFORE)) {
    it(`is masked after ${name}, whole or in parts`, () => {
      const after = (...contents) => shown([before, ...contents].map(envelope)).slice(1);
      expect(after(`0020008006${PIN}`, '00b0000001')).to.deep.equal(
        [`0020008006${STARS}`, '00b0000001'].map(envelope),
      );
      expect(after('00', '200080', `06${PIN}`)).to.deep.equal(
        ['00', '200080', `**${STARS}`].map(envelope),
      );
      expect(after(`00200080${PIN}`)).to.deep.equal([envelope(`00200080${STARS}`)]);
    });
  }

  it('is masked when T=1 repeats its last part', () => {
    const last = block(0x40, envelope(PIN));
    expect(
      shown([block(0, envelope('0020008006')), last, last], block(0x81)).slice(1),
    ).to.deep.equal([envelope(STARS), envelope(STARS)]);
  });
});

describe('a malformed PIN command', () => {
  for (const [name, body] of [
    ['Lc forgotten', PIN],
    ['Lc 00', `00${PIN}`],
    ['Lc 00 that looks like an extended Le', '007676'],
  ]) {
    it(`with ${name} is masked from its fifth byte, in one message or across blocks`, () => {
      const apdu = `00200080${body}`;
      const hidden = '*'.repeat(body.length);
      expect(shown([apdu])[0].slice(8)).to.equal(hidden);
      for (const cut of [4, 8, 10, 12]) {
        const blocks = [block(0x20, apdu.slice(0, cut)), block(0x40, apdu.slice(cut))];
        expect(shown(blocks, block(0x90)).join('').slice(8)).to.equal(hidden);
      }
      const escape = new Masker().follow(toMaskedBytes(message(0x6b, 0, apdu)), 'command');
      expect(show(escape.abData).slice(8)).to.equal(hidden);
    });
  }
});
