import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import fc from 'fast-check';
import { CcidError } from '../../lib/errors';
import { parseAtr } from '../../lib/iso7816/atr';
import { seeded, throwsCode, valueOrCcidError } from '../support/assertions';
import { needFile } from '../support/shared';

describe('parseAtr', () => {
  it('gives the defaults for the shortest ATR', () => {
    expect(parseAtr('3B 00')).to.deep.include({
      convention: 'direct',
      protocols: [0],
      fiDi: 0x11,
      Fi: 372,
      Di: 1,
      N: 0,
      WI: 10,
      IFSC: 32,
      BWI: 4,
      CWI: 13,
      edc: 'LRC',
      tck: undefined,
      specificMode: undefined,
    });
  });

  it('reads T=1 and global bytes from their own groups', () => {
    const atr = parseAtr('3bda18ff81b1fe751f030031c573c001400090000c');
    expect(atr).to.deep.include({
      protocols: [1],
      Fi: 372,
      Di: 12,
      N: 255,
      IFSC: 254,
      BWI: 7,
      CWI: 5,
      voltages: [5, 3],
      clockStop: 'not supported',
      tck: 0x0c,
    });
    expect(atr.historicalBytes.toString('hex')).to.equal('0031c573c00140009000');
  });

  it('reads specific mode, CRC, WI and the inverse convention', () => {
    expect(parseAtr('3F 90 95 D1 91 14 41 01 11')).to.deep.include({
      convention: 'inverse',
      specificMode: { protocol: 1, changeable: false, implicit: true },
      WI: 0x14,
      edc: 'CRC',
      IFSC: 32,
    });
  });

  it('lists protocols in the order offered', () => {
    expect(parseAtr('3B 80 80 01 01').protocols).to.deep.equal([0, 1]);
  });

  it('reads reserved values as cards mean them', () => {
    expect(parseAtr('3B 80 81 11 FF EF').IFSC).to.equal(254);
    expect(parseAtr('3B 80 81 11 00 10').IFSC).to.equal(32);
    expect(parseAtr('3B 10 70')).to.deep.include({ fiDi: 0x70, Fi: undefined, Di: undefined });
  });

  it('sets surplus bytes aside', () => {
    expect(parseAtr('3B 01 41 90 00').surplus.toString('hex')).to.equal('9000');
  });

  for (const [atr, reason] of [
    ['3B', /shorter than TS and T0/],
    ['03 00', /TS is 03/],
    ['3B 90 11', /cut short before TD1/],
    ['3B 03 01', /3 historical bytes, but 1/],
    ['3B 80 01', /TCK is missing/],
    ['3B 80 01 80', /TCK is 80, but .* give 81/],
    ['3B' + '00'.repeat(33), /34 bytes/],
  ]) {
    it(`refuses with ${reason}`, () => throwsCode(() => parseAtr(atr), 'INVALID_ATR', reason));
  }

  it('gives a value or a CcidError for any bytes', () => {
    const atrs = fc.uint8Array({ maxLength: 40 }).map((rest) => Buffer.from([0x3b, ...rest]));
    fc.assert(
      fc.property(atrs, (atr) => valueOrCcidError(() => parseAtr(atr))),
      seeded(2000),
    );
  });

  it("parses every literal ATR in pcsc-tools' list, or says why not", function () {
    const list = readFileSync(needFile(this, '/usr/share/pcsc/smartcard_list.txt'), 'utf8');
    const literals = list.split('\n').filter((line) => /^[0-9A-F]{2}( [0-9A-F]{2})*$/.test(line));
    const counts = { parsed: 0 };
    for (const line of literals) {
      try {
        parseAtr(line);
        counts.parsed++;
      } catch (error) {
        expect(error).to.be.instanceOf(CcidError);
        const [reason] = /cut short|TCK is missing|TCK is|TS is|is the most/.exec(error.message);
        counts[reason] = (counts[reason] ?? 0) + 1;
      }
    }
    console.log(`\n  ${literals.length} literal ATRs: ${JSON.stringify(counts)}`);
    expect(literals.length).to.be.above(3000);
    expect(counts.parsed / literals.length).to.be.above(0.97);
  });
});
