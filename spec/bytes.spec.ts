import { expect } from 'chai';
import fc from 'fast-check';
import { parseHex, printable, toBuffer } from '../lib/bytes';
import { seeded, throwsCode, valueOrCcidError } from './support/assertions';

describe('hex as people paste it', () => {
  for (const text of [
    '00a4040f',
    '00 A4 04 0F',
    '00:a4:04:0f',
    '0x00, 0xA4, 0x04, 0x0F,',
    '0X00A4040F',
    '00h A4h 04H 0Fh',
    '00A4040Fh',
    '0x0,0xa4,0x4,0xf',
    '\t00a4\u00a0040f\r\n',
    '\ufeff00a4040f',
  ]) {
    it(`reads ${JSON.stringify(text)}`, () =>
      expect(parseHex(text).toString('hex')).to.equal('00a4040f'));
  }

  it('names a stray character and its column', () => {
    throwsCode(() => parseHex('00 0xAG'), 'INVALID_ARGUMENT', /'G' at column 7/);
    throwsCode(() => parseHex('00\x1b'), 'INVALID_ARGUMENT', /'\\u\{1B\}' at column 3/);
  });

  it('does not guess at half bytes, nor quote the digits', () => {
    const { message } = throwsCode(
      () => parseHex('00 313 2'),
      'INVALID_ARGUMENT',
      /column 4 .* odd/,
    );
    expect(message).not.to.include('313');
  });

  it('gives a value or a CcidError for any text', () => {
    fc.assert(
      fc.property(fc.string({ unit: 'binary' }), (text) => valueOrCcidError(() => parseHex(text))),
      seeded(1000),
    );
  });

  it("copies the caller's bytes and refuses other types", () => {
    const given = Uint8Array.of(1);
    const copy = toBuffer(given, 'x');
    given[0] = 2;
    expect(copy[0]).to.equal(1);
    throwsCode(() => toBuffer([1], 'The thing'), 'INVALID_ARGUMENT', /^The thing must be/);
  });

  it('spells out control and direction codes', () => {
    expect(printable('é\x1b[2J\u009b\u202e')).to.equal('é\\u{1B}[2J\\u{9B}\\u{202E}');
  });
});
