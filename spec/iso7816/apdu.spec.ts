import { expect } from 'chai';
import fc from 'fast-check';
import { encodeApdu, parseApdu } from '../../lib/iso7816/apdu';
import { companionClass } from '../../lib/iso7816/class-byte';
import { describeStatusWord } from '../../lib/iso7816/status-words';
import { toShortApdus, toTpdu } from '../../lib/iso7816/t0';
import { bytes, seeded, throwsCode, valueOrCcidError } from '../support/assertions';

describe('APDUs', () => {
  for (const [name, command, data, ne, extended] of [
    ['1', '00a40000', '', 0, false],
    ['2S', '00b0000000', '', 256, false],
    ['3S', '00d6000002aabb', 'aabb', 0, false],
    ['4S', '00a4040001aa10', 'aa', 16, false],
    ['2E', '00b00000000000', '', 65536, true],
    ['3E', '00d60000000001aa', 'aa', 0, true],
    ['4E', '00478100000002a400020f', 'a400', 527, true],
  ]) {
    it(`reads case ${name}`, () =>
      expect(parseApdu(command)).to.deep.include({ data: bytes(data), ne, extended }));
  }

  for (const [command, cause] of [
    ['00a404', /4 bytes, but it has 3/],
    ['00a4040007a000', /Lc announces more data bytes than the 2 that/],
    ['00a4040001aa0000', /fewer data bytes than the 3/],
    ['00a404000000', /Lc is 00/],
    ['00a404000000000100', /extended Lc is 0000/],
    ['00a40400000002aabb00', /extended Lc announces fewer/],
  ]) {
    it(`refuses ${command}`, () => throwsCode(() => parseApdu(command), 'INVALID_APDU', cause));
  }

  it('round-trips', () => {
    const lengths = fc.oneof(fc.nat(300), fc.constantFrom(255, 256, 257, 65535));
    fc.assert(
      fc.property(lengths, fc.oneof(lengths, fc.constant(65536)), (nc, ne) => {
        const fields = { cla: 0x80, ins: 1, p1: 2, p2: 3, data: Buffer.alloc(nc, 7), ne };
        const { data, ...parsed } = parseApdu(encodeApdu(fields));
        return (
          data.equals(fields.data) && parsed.ne === ne && parsed.extended === (nc > 255 || ne > 256)
        );
      }),
      seeded(),
    );
  });

  it('gives a value or a CcidError for any bytes', () => {
    fc.assert(
      fc.property(fc.uint8Array({ maxLength: 12, max: 3 }), (b) =>
        valueOrCcidError(() => parseApdu(b)),
      ),
      seeded(2000),
    );
  });

  it('keeps the logical channel, and proprietary classes, for GET RESPONSE', () => {
    const pairs = [
      [0x00, 0x00],
      [0x1e, 0x02],
      [0x80, 0x00],
      [0x85, 0x01],
      [0x73, 0x43],
      [0xe2, 0x42],
      [0xa0, 0xa0],
      [0x90, 0x90],
      [0xff, 0xff],
    ];
    expect(pairs.map(([cla]) => [cla, companionClass(cla)])).to.deep.equal(pairs);
  });

  it('explains status words', () => {
    expect(
      [0x9000, 0x6100, 0x6c08, 0x63c2, 0x6a82, 0x6a99, 0x9100, 0x3033].map(describeStatusWord),
    ).to.deep.equal([
      'success',
      '256 more bytes available',
      'wrong Le, 8 bytes available',
      'tries left: 2',
      'file or application not found',
      'wrong parameters',
      'application status',
      'not a status word',
    ]);
  });
});

describe('APDUs over T=0', () => {
  const carried = (command, max = 261) =>
    toShortApdus(bytes(command), max).map((apdu) => toTpdu(apdu).toString('hex'));

  for (const [name, command, tpdu] of [
    ['case 1 gains P3', '80300000', '8030000000'],
    ['case 2 is unchanged', '00b0000010', '00b0000010'],
    ['case 3 is unchanged', '00d6000001aa', '00d6000001aa'],
    ['case 4 loses Le', '00a4040001aa00', '00a4040001aa'],
    ["a reader's own class is untouched", 'ff00000001aa00', 'ff00000001aa00'],
    ['case 2E asks for 256 at the most', '00b00000000200', '00b0000000'],
    ['case 4E with little data shrinks', '00470000000001aa0200', '0047000001aa'],
  ]) {
    it(name, () => expect(carried(command)).to.deep.equal([tpdu]));
  }

  it('puts a long command whole into ENVELOPEs, and ends with an empty one', () => {
    const command = '01d60000000100' + 'ab'.repeat(256);
    expect(carried(command)).to.deep.equal([
      `01c20000ff${command.slice(0, 510)}`,
      `01c2000008${command.slice(510)}`,
      '01c2000000',
    ]);
    expect(Math.max(...carried(command, 54).map((tpdu) => tpdu.length / 2))).to.equal(54);
  });
});
