import { expect } from 'chai';
import { encodeCommand } from '../../lib/ccid/messages';
import { previewPin } from '../../lib/index';
import { ACR83_PAD, adaptToPad } from '../../lib/pin/pad';
import { parsePart10 } from '../../lib/pin/part10';
import { toStructure } from '../../lib/pin/request';
import { encodeSecure } from '../../lib/pin/structure';
import { bytes, throwsCode } from '../support/assertions';
import { PIV } from '../support/readers';
import { sharedJson } from '../support/shared';
import { EXAMPLES } from './examples';

const preview = (...args) => previewPin(...args).toString('hex');
const secure = (operation, request, pad = ACR83_PAD) =>
  encodeSecure(adaptToPad(toStructure(operation, request, pad), pad));
const own = (header) => ({ template: `${header}08${'ff'.repeat(8)}`, encoding: 'ascii' });
const PAIR = { current: '123456', new: '654321' };

describe('PIN formats', () => {
  for (const { name, fields, digits, expected } of EXAMPLES) {
    it(`previews the manual's ${name}`, () =>
      expect(preview({ fields }, digits)).to.equal(expected));
  }

  for (const [request, digits, expected, pad] of [
    [{ format: 'iso9564-2', reference: 0x80 }, '12345', '00200080 08 2512345fffffffff'],
    [{ format: 'iso9564-2', reference: 1 }, PAIR, '00240001 10 26123456ffffffff 26654321ffffffff'],
    [
      { format: 'iso9564-2', reference: 1, current: false },
      { new: '1234' },
      '00240101 08 241234ffffffffff',
    ],
    [PIV, '123456', '00200080 08 313233343536ffff'],
    [
      { ...PIV, unblock: true },
      { current: '12345678', new: '654321' },
      '002c0080 10 3132333435363738 363534333231ffff',
    ],
    [{ format: 'openpgp', reference: 0x81 }, '1234567', '00200081 07 31323334353637', 'other'],
    [
      { format: 'openpgp', reference: 0x81 },
      { current: '123456', new: '7654321' },
      '00240081 0d 313233343536 37363534333231',
      'other',
    ],
    [{ format: 'openpgp', reference: 0x81, length: 6 }, '123456', '00200081 06 313233343536'],
    [
      { format: 'openpgp', reference: 0x81, length: 6 },
      PAIR,
      '00240081 0c 313233343536 363534333231',
    ],
    [
      { format: 'openpgp', reference: 0x81, length: 6, unblock: true, current: false },
      { new: '654321' },
      '002c0281 06 363534333231',
    ],
    [{ format: 'acos3' }, '1234', '80200600 08 01020304ffffffff'],
    [{ format: 'acos3' }, { new: '1234' }, '80240000 08 01020304ffffffff'],
  ]) {
    it(`${JSON.stringify(request)} gives ${expected}`, () =>
      expect(previewPin(request, digits, pad)).to.deep.equal(bytes(expected)));
  }

  it("says the manual's examples in plain terms", () => {
    const example = (name) => EXAMPLES.find((each) => each.name === name);
    const say = (name, layout) => {
      const { fields, digits, expected } = example(name);
      expect(
        preview(
          {
            format: { template: fields.abPINApdu, encoding: 'bcd', ...layout },
            minLength: 1,
            maxLength: 10,
            ...(digits.current && { current: true }),
          },
          digits,
        ),
      ).to.equal(expected);
    };
    say('verify-1-right', {
      justification: 'right',
      position: { bits: 7 },
      lengthField: { position: { bits: 2 }, widthBits: 4 },
    });
    say('modify-5', {
      position: { bytes: 2 },
      lengthField: { position: { bytes: 1 }, widthBits: 4 },
      currentOffset: 1,
      newOffset: 10,
    });
  });

  it("gives the fields of the manual's ACOS3 sample", () => {
    expect(secure('verify', { format: 'acos3', reference: 6 })).to.deep.equal(
      bytes('00 00 000800 0804 03 01 0904 00 000000 8020060008ffffffffffffffff'),
    );
    expect(secure('modify', { format: 'acos3' })).to.deep.equal(
      bytes('01 00 000800 0000 0804 01 03 02 0904 0001 000000 8024000008ffffffffffffffff'),
    );
  });

  it('passes prompts, timeout, end conditions and language on', () => {
    const options = {
      ...PIV,
      prompts: false,
      entrySeconds: 30,
      endOn: ['max-length', 'timeout'],
      language: 0x0816,
      minLength: 7,
    };
    expect(secure('verify', options).subarray(0, 12)).to.deep.equal(
      bytes('00 1e 820800 0807 05 00 1608 00'),
    );
  });

  it('prompts other pads for a new PIN as a new PIN', () => {
    expect(secure('modify', { ...PIV, current: false }, {}).subarray(14, 16)).to.deep.equal(
      bytes('0102'),
    );
  });

  for (const [request, message, digits = '123456'] of [
    [{ format: 'emv', reference: 1 }, /format must be one of/],
    [{ format: 'piv' }, /PIN reference/],
    [{ ...PIV, reference: '80' }, /PIN reference/],
    [{ ...PIV, refrence: 1 }, /no option 'refrence'/],
    [{ ...PIV, unblock: true }, /no option 'unblock'/],
    [{ ...PIV, length: 6, minLength: 6 }, /either 'length'/],
    [{ ...PIV, endOn: [] }, /endOn/],
    [{ ...PIV, confirm: 'no' }, /confirm must be/, PAIR],
    [{ format: 'openpgp', reference: 0x81 }, /variable length.*'length'/],
    [{ format: 'openpgp', reference: 0x81, length: 16 }, /1 to 15/],
    [{ format: 'openpgp', reference: 0x83, length: 6 }, /at least 8 digits, so 6/],
    [
      { format: 'openpgp', reference: 0x81, length: 6, unblock: true },
      /every PIN .* at least 8/,
      PAIR,
    ],
    [{ ...PIV, maxLength: 4 }, /6 to 8 digits, so 4/],
    [{ format: 'iso9564-2', reference: 1, maxLength: 14 }, /4 to 12 digits, so 4 to 14/],
    [{ format: own('00240180') }, /say with 'current'/, PAIR],
    [{ format: own('00240180'), current: true }, /new PIN alone/, PAIR],
    [{ format: own('002c0080'), current: false }, /announces two PINs/, PAIR],
    [{ format: own('00200080'), current: true }, /for verifyPin/, PAIR],
    [{ format: own('00240180') }, /for changePin/],
    [{ format: 'acos3', unblock: true }, /no unblocking/, PAIR],
    [
      { format: { template: '00200001 01 ff', encoding: 'ascii' }, reference: 1 },
      /template decides/,
    ],
    [{ format: { template: '00200001 02 ffff', encoding: 'ascii', newOffset: 1 } }, /for a change/],
    [
      { format: { template: '00200001 01 ff', encoding: 'ascii', position: {} } },
      /either bits or bytes/,
    ],
    [{ fields: { ...EXAMPLES[0].fields, wLangId: undefined } }, /wLangId must be/],
    [{ fields: { ...EXAMPLES[0].fields, bTeoPrologue: [0] } }, /3 bytes/],
    [{ fields: EXAMPLES[0].fields, reference: 1 }, /no option 'reference'/],
  ]) {
    it(`refuses with ${message}`, () =>
      throwsCode(() => previewPin(request, digits), 'INVALID_PIN_FORMAT', message));
  }

  it('previews only digits that the pad would take, and does not quote them', () => {
    expect(
      throwsCode(() => previewPin(PIV, '98765'), 'INVALID_ARGUMENT', /6 to 8 digits/).message,
    ).not.to.include('98765');
    throwsCode(() => previewPin(PIV, { new: '123456' }), 'INVALID_ARGUMENT', /current PIN/);
    throwsCode(
      () =>
        previewPin(
          { format: { template: '0020000102ffff', encoding: 'ascii', blockSize: 8 } },
          '1234',
          'other',
        ),
      'INVALID_PIN_FORMAT',
      /template ends/,
    );
    throwsCode(
      () => previewPin({ format: { template: '00200001', encoding: 'bcd' } }, '1234', 'other'),
      'INVALID_PIN_FORMAT',
      /whole-byte/,
    );
  });
});

describe('Secure messages from their fields', () => {
  const message = (operation, fields, bSeq) =>
    encodeCommand(
      { bMessageType: 0x69, abData: secure(operation, { fields }, {}) },
      0,
      bSeq,
    ).toString('hex');
  const names = [
    'bTimeOut',
    'bmFormatString',
    'bmPINBlockString',
    'bmPINLengthFormat',
    'wPINMaxExtraDigit',
    'bEntryValidationCondition',
    'bNumberMessage',
    'wLangId',
  ];
  const common = (...values) => Object.fromEntries(names.map((name, i) => [name, values[i]]));

  it("match the APG8201-B2 manual's", () => {
    const verify = {
      ...common(0, 0x89, 0x47, 4, 0x040c, 7, 1, 0x0409),
      bMsgIndex: 0,
      abPINApdu: '00200002082cffffffffffffff',
    };
    expect(bytes(message('verify', verify, 0xf3))).to.deep.equal(
      bytes('691c00000000f3000000 000089470 40c040701090400000000 00200002082cffffffffffffff'),
    );
    const modify = {
      ...common(0, 0x89, 0x47, 4, 0x040c, 3, 3, 0x0409),
      bInsertionOffsetOld: 0,
      bInsertionOffsetNew: 8,
      bConfirmPIN: 3,
      bMsgIndex1: 0,
      bMsgIndex2: 1,
      bMsgIndex3: 2,
      abPINApdu: '0024000110 24ffffffffffffff 24ffffffffffffff',
    };
    expect(bytes(message('modify', modify, 0xcf))).to.deep.equal(
      bytes(
        '692900000000cf000000 01008947040008 0c04030303 0904000102000000 0024000110 24ffffffffffffff 24ffffffffffffff',
      ),
    );
  });

  const ezio = (validation) => ({
    ...common(30, 0x82, 0x0f, 0, 0x040f, validation, 1, 0),
    abPINApdu: '012000030f' + '00'.repeat(15),
  });
  const scm = (ns, reference) => ({
    ...common(0, 0x82, 0, 0, 0x0619, 2, 0xff, 0x0904),
    bTeoPrologue: [0, ns, 0],
    abPINApdu: Buffer.of(0, 0x20, 0, reference),
  });
  for (const [name, ...all] of [
    ['gemalto-ezio-secure-bad-validation', ezio(3), ezio(2)],
    [
      'hp-keyboard-t1-secure-timeout',
      {
        ...common(30, 0x02, 0, 0, 0x0410, 2, 0, 0),
        bTeoPrologue: [0, 0x40, 5],
        abPINApdu: '0020008100',
      },
    ],
    ['spr332-t1-secure-ok', scm(0x40, 0x82)],
    ['spr532-t1-secure-cancelled', scm(0, 0x81)],
  ]) {
    it(`match ${name}`, function () {
      const { frames, pcscControlIn } = sharedJson(this, `traces/${name}.json`);
      const logged = frames.map(({ hex }) => hex).filter((hex) => hex?.startsWith('69'));
      expect(
        all.map((fields, i) => message('verify', { ...fields, bMsgIndex: 0 }, bytes(logged[i])[6])),
      ).to.deep.equal(logged);
      if (!pcscControlIn) return;
      const structure = {
        ...parsePart10('verify', bytes(pcscControlIn)),
        bTeoPrologue: Buffer.from(all[0].bTeoPrologue ?? [0, 0, 0]),
      };
      expect(encodeSecure(structure).toString('hex')).to.equal(logged[0].slice(20));
    });
  }
});
