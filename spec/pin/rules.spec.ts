import { expect } from 'chai';
import fc from 'fast-check';
import { previewPin } from '../../lib/index';
import { rejectsCode, seeded } from '../support/assertions';
import { useReaders } from '../support/readers';
import { EXAMPLES } from './examples';

const base = (name) => EXAMPLES.find((each) => each.name === name).fields;
const template = (lc, actual = lc) =>
  Buffer.concat([Buffer.of(0, 0x24, 0, 1, lc), Buffer.alloc(actual, 0x30)]);

/** The six layouts, each by one of the manual's examples, with its Lc. */
const LAYOUTS = [
  ['verify, bit units', 'verify-1-left', 9],
  ['verify, byte units', 'verify-3-left', 9],
  ['new only, bit units', 'modify-2-left', 10],
  ['new only, byte units', 'modify-3-left', 9],
  ['current and new, bit units', 'modify-4', 18],
  ['current and new, byte units', 'modify-5', 18],
];

describe("the ACR83's PIN rules", () => {
  const { connect } = useReaders();
  const enter = (card, fields) =>
    'bConfirmPIN' in fields ? card.changePin({ fields }) : card.verifyPin({ fields });

  function breaks(title, name, change, message) {
    it(title, async () => {
      const { card, payloads } = await connect();
      await rejectsCode(enter(card, { ...base(name), ...change }), 'INVALID_PIN_FORMAT', message);
      expect(payloads(0x69)).to.deep.equal([]);
    });
  }

  for (const [layout, name, lc] of LAYOUTS) {
    const { bmFormatString, bmPINLengthFormat } = base(name);
    breaks(
      `${layout}: Lc too long`,
      name,
      { abPINApdu: template(lc + 1) },
      new RegExp(`^abPINApdu: .* Lc to equal .* ${lc}, not ${lc + 1}`),
    );
    breaks(
      `${layout}: Lc too short`,
      name,
      { abPINApdu: template(lc - 1) },
      /^abPINApdu: .* Lc to equal/,
    );
    breaks(
      `${layout}: the length field runs into the digits`,
      name,
      {
        bmPINLengthFormat:
          bmPINLengthFormat + (name === 'verify-1-left' || name === 'modify-2-left' ? 2 : 1),
      },
      /^bmFormatString: .* after the length field/,
    );
    breaks(
      `${layout}: the digits do not fit`,
      name,
      { bmFormatString: (bmFormatString & ~3) | 2 },
      /^bmPINBlockString: .* room for \d digits, but the maximum is 10/,
    );
    breaks(
      `${layout}: a minimum of 0`,
      name,
      { wPINMaxExtraDigit: 0x000a },
      /^wPINMaxExtraDigit: .* 1 to 16/,
    );
    breaks(
      `${layout}: minimum above maximum`,
      name,
      { wPINMaxExtraDigit: 0x0b0a },
      /^wPINMaxExtraDigit: .* above/,
    );
  }

  breaks(
    'bit units: the PINs overlap',
    'modify-4',
    { bInsertionOffsetOld: 3 },
    /^bInsertionOffsetNew: .* 11, not 10/,
  );
  breaks(
    'byte units: the PINs overlap',
    'modify-5',
    { bInsertionOffsetOld: 3 },
    /^bInsertionOffsetNew: .* 11, not 10/,
  );
  breaks(
    'a maximum of 17',
    'verify-3-left',
    { wPINMaxExtraDigit: 0x0111, bmPINBlockString: 0x09, abPINApdu: template(10) },
    /^wPINMaxExtraDigit: .* 1 to 16/,
  );
  breaks(
    'a length field too narrow',
    'verify-3-left',
    { bmPINBlockString: 0x38 },
    /^bmPINBlockString: .* 3 bits cannot count 10/,
  );
  breaks(
    'variable length',
    'verify-3-left',
    { bmPINBlockString: 0x40, abPINApdu: template(1) },
    /^bmPINBlockString: .* variable length/,
  );
  breaks(
    'a template that is not Lc long',
    'verify-3-left',
    { abPINApdu: template(9, 8) },
    /^abPINApdu: .* exactly Lc/,
  );
  breaks('no header', 'verify-3-left', { abPINApdu: '0020' }, /^abPINApdu: .* CLA/);
  breaks(
    'encoding 3',
    'verify-3-left',
    { bmFormatString: 0x8b, wPINMaxExtraDigit: 0x0108 },
    /^bmFormatString: encoding 3/,
  );
  breaks(
    'reserved bits',
    'verify-3-left',
    { bmPINLengthFormat: 0x24 },
    /^bmPINLengthFormat: .* reserved/,
  );
  breaks(
    'no validation condition',
    'verify-3-left',
    { bEntryValidationCondition: 0 },
    /^bEntryValidationCondition/,
  );
  breaks(
    'an undefined validation condition',
    'verify-3-left',
    { bEntryValidationCondition: 8 },
    /^bEntryValidationCondition/,
  );
  breaks(
    'two prompts for a verification',
    'verify-3-left',
    { bNumberMessage: 2 },
    /^bNumberMessage: .* 00h, 01h or FFh/,
  );
  breaks(
    'an undefined number of prompts',
    'modify-5',
    { bNumberMessage: 4 },
    /^bNumberMessage: .* 0 to 3/,
  );
  breaks('bMsgIndex', 'verify-3-left', { bMsgIndex: 1 }, /^bMsgIndex: .* only 00h/);
  breaks('bConfirmPIN', 'modify-5', { bConfirmPIN: 7 }, /^bConfirmPIN/);
  for (const n of [1, 2, 3])
    breaks(
      `bMsgIndex${n}`,
      'modify-5',
      { [`bMsgIndex${n}`]: n },
      new RegExp(`^bMsgIndex${n}: .* only 0${n - 1}h`),
    );

  for (const [bConfirmPIN, allowed] of [[0, 1], [2], [2], [3, 0xff]].entries()) {
    for (const bNumberMessage of [0, 1, 2, 3, 0xff].filter((count) => !allowed.includes(count))) {
      breaks(
        `bConfirmPIN ${bConfirmPIN} with bNumberMessage ${bNumberMessage}`,
        'modify-5',
        { bConfirmPIN, bNumberMessage },
        /^bNumberMessage: with bConfirmPIN/,
      );
    }
  }

  it('lets through only what the simulated pad takes, and previews what it builds', async () => {
    const { device, card, apdus } = await connect('acr83', { application: () => '9000' });
    let accepted = 0;
    const changes = fc.record({
      bmFormatString: fc.nat(255),
      bmPINBlockString: fc.nat(0x5f),
      bmPINLengthFormat: fc.nat(5),
      bInsertionOffsetOld: fc.nat(2),
      gap: fc.nat(3),
      max: fc.integer({ min: 1, max: 8 }),
    });
    await fc.assert(
      fc.asyncProperty(changes, async ({ gap, max, ...change }) => {
        const span =
          (change.bmPINBlockString & 15) +
          (change.bmFormatString & 0x80 ? (change.bmFormatString >> 3) & 15 : 0);
        const fields = {
          ...base('modify-4'),
          ...change,
          wPINMaxExtraDigit: 0x100 + max,
          bInsertionOffsetNew: span + gap,
          abPINApdu: template(2 * span + gap),
        };
        const digits = { current: '9', new: '12345678'.slice(0, max) };
        let expected;
        try {
          expected = previewPin({ fields }, digits);
        } catch {
          return rejectsCode(enter(card, fields), 'INVALID_PIN_FORMAT').then(() => {});
        }
        device.keypad.press(digits.current, 'enter', digits.new, 'enter');
        await enter(card, fields);
        expect(apdus.at(-1)).to.equal(expected.toString('hex'));
        accepted++;
      }),
      seeded(1000),
    );
    expect(accepted).to.be.above(100);
  });
});
