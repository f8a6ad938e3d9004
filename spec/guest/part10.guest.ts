/** SCardControl through pcscd with the vendor's driver, and through us: the same bytes both ways. */
import { expect } from 'chai';
import { openReader } from '../../lib/index';
import { attachReader, cleanUp, startPcscd, throughPcscd } from './support';

const [VERIFY, MODIFY] = [0x42330006, 0x42330007];
const verify = (format = '820800', validation = '02') =>
  `1e00 ${format} 0806 ${validation} 01 0904 00 000000 0d000000 0020008008${'ff'.repeat(8)}`;
const modify = (confirm, messages) =>
  `0000 820800 0008 0806 ${confirm} 02 ${messages} 0904 000102 000000 15000000 0024008010${'ff'.repeat(16)}`;

/** Control code, input, and the keys to press. */
const CALLS = [
  ...[0x42000d48, 0x00313520, 0x4233000a, 0x42330011, 0x42330012, 0x4200081e].map((code) => [
    code,
    '00',
  ]),
  [0x4200081f, '48656c6c6f'],
  [0x42000820, '000804010001', '12345678'],
  [0x42000dac, '0400000000'],
  [VERIFY, verify(), '000000', 'enter'],
  [VERIFY, verify('820800', '00'), '123456', 'enter'],
  [VERIFY, verify(), 'cancel'],
  [VERIFY, verify(), 'timeout'],
  [VERIFY, verify('820700')],
  [VERIFY, verify().replace('0d000000', '0e000000')],
  [MODIFY, modify('03', '03'), '123456', 'enter', '111111', 'enter', '222222', 'enter'],
  [MODIFY, modify('03', 'ff'), '123456', 'enter', '111111', 'enter', '111111', 'enter'],
  [MODIFY, modify('02', '02'), '111111', 'enter', '123456', 'enter'],
  [MODIFY, modify('00', '00'), '654321', 'enter'],
  [MODIFY, modify('03', '04')],
  // Pseudo-APDUs, by transmit.
  ...['0000', '0a00', '1100', '1200', '5500', '0601', '13050400000000'].map((rest) => [
    undefined,
    `ffc201${rest}`,
  ]),
  [undefined, `ffc2010620${verify()}`, '654321', 'enter'],
  [undefined, `ffc2010620${verify()}`, 'cancel'],
];

describe('PC/SC Part 10 beside pcscd with acsccid', () => {
  afterEach(cleanUp);

  /** What the reader got, without bSeq. The last ones, since the two drivers set up differently. */
  async function exchange(protocol, send) {
    const device = await attachReader({ card: { protocol } });
    await device.press(...CALLS.flatMap((call) => call.slice(2)));
    const answers = await send(CALLS.map((call) => call.slice(0, 2)));
    const messages = (await device.commands())
      .filter((hex) => /^6[9B]/.test(hex))
      .map((hex) => hex.slice(0, 12) + hex.slice(14));
    await cleanUp();
    return {
      answers,
      messages: messages.slice(messages.findIndex((hex) => hex.includes('48656C6C6F')) - 1),
    };
  }

  for (const protocol of ['T=0', 'T=1']) {
    it(`is the same with a ${protocol} card`, async () => {
      const theirs = await exchange(
        protocol,
        async (calls) => (
          await startPcscd(),
          throughPcscd(
            'ACR83',
            calls.map(([code, input]) => (code ? [code, input] : input)),
          )
        ),
      );
      const ours = await exchange(protocol, async (calls) => {
        const reader = await openReader({ vendorId: 0x072f });
        const card = await reader.connect();
        const transmit = (apdu) =>
          card.transmit(apdu).then(({ data, sw }) => Buffer.of(...data, sw >> 8, sw));
        const answers = [];
        for (const [code, input] of calls)
          answers.push(
            (await (code ? reader.control(code, input) : transmit(input)))
              .toString('hex')
              .toUpperCase(),
          );
        await reader.close();
        return answers;
      });
      expect(ours).to.deep.equal(theirs);
      expect(ours.messages).to.have.length(16);
      expect(ours.answers.slice(9, 17)).to.deep.equal([
        '63C2',
        '9000',
        '6401',
        '6400',
        '6B80',
        '6B80',
        '6402',
        '9000',
      ]);
    });
  }
});
