import { expect } from 'chai';
import fc from 'fast-check';
import { parseScript, StepReader } from '../../tools/ccid/script';
import { stepsFrom } from '../../tools/ccid/send-arguments';
import { rejectsCode, seeded, throwsCode, valueOrCcidError } from '../support/assertions';

const SELECT = '00a4040002a010';
const READ = '00b0000014';
const SIXTEEN = '00 D6 00 00 0B 00 00 00 00 00 00 00 00 00 00 00';

/** As the shell takes it: line by line, with no look ahead. */
function typed(text) {
  const reader = new StepReader('input');
  return text.split('\n').flatMap((line) => {
    try {
      return reader.read(line) ?? [];
    } catch {
      return [];
    }
  });
}

describe('pasted APDUs', () => {
  for (const text of [
    '00-A4-04-00-02-A0-10',
    '00\u2013A4\u201304\u201300\u201302\u2013A0\u201310',
    '\ufeff00\u00a0A4\u200b 04 0\u00ad0 02\u2009A0 10\u200e',
    '"00 A4 04 00 02 A0 10"',
    "'00a4040002a010',",
    '\u201c00 A4 04 00 02 A0 10\u201d',
    '`00:a4:04:00:02:a0:10`',
    '{0x00, 0xA4, 0x04, 0x00, 0x02, 0xA0, 0x10}',
    'unsigned char apdu[7] = { 0x00, 0xA4, /* by name */ 4, 0, 2, 0xa0, 0x10, };',
    'static const uint8_t cmd[] = {00, 0xA4, 04, 00, 02, 0xA0, 0x10};',
    'byte[] apdu = new byte[] {0x00, (byte) 0xA4, 0x04, 0x00, 0x02, (byte)0xA0, 0x10};',
    '[0, -92, 4, 0, 2, -96, 16]',
    '[0, 164, 4, 0, 2, 160, 16]',
    '[00 A4 04 00 02 A0 10]',
    'const apdu = Buffer.from([0x00, 0xa4, 0x04, 0x00, 0x02, 0xa0, 0x10]);',
    'Buffer.of(0, 0xa4, 4, 0, 2, 0xa0, 16)',
    "Buffer.from('00a4040002a010', 'hex')",
    'Uint8Array(7) [\n  0, 164,  4, 0,\n  2, 160, 16\n]',
    '[]byte{0x00, 0xa4, 0x04, 0x00, 0x02, 0xa0, 0x10}',
    '<Buffer 00 a4 04 00 02 a0 10>',
    'const apdu: number[] = [0, 0xa4, 4, 0, 2, 0xa0, 16];',
    '\u202a00A4040002A010\u202c',
    String.raw`\x00\xA4\x04\x00\x02\xA0\x10`,
    String.raw`b'\x00\xa4\x04\x00\x02\xa0\x10'`,
    'bytes.fromhex("00A4 0400 02 A010")',
    '> 00 A4 04 00 02 A0 10 ',
    'Sending: 00 A4 04 00 02 A0 10 ',
    '00000012 APDU: 00 A4 04 00 02 A0 10 ',
    '\x1b[36m00000012\x1b[0m [140230] APDU: 00 A4 04 00 02 A0 10 ',
    'Dec 21 10:22:33 host pcscd[812]: 00000012 APDU: 00 A4 04 00 02 A0 10',
    'Command --> 00A4040002A010',
  ]) {
    it(JSON.stringify(text), async () => {
      expect(await stepsFrom([text])).to.deep.equal([SELECT]);
      expect(parseScript(text, 'x')).to.deep.equal([SELECT]);
      expect(typed(text)).to.deep.equal([SELECT]);
    });
  }

  for (const [text, cause] of [
    ['[00, 20, 00, 80]', /hex or decimal/],
    ['{80, 20, 10, 10}', /hex or decimal/],
    ['{0x00, 020, 0, 0x80}', /element 2/],
    ['[0, 256, 0, 0]', /element 2/],
    ['char a[6] = {0, 0xb0, 0, 0, 1};', /declared with 6/],
    ['<Buffer 00 d6 00 00 02 ... 2 more bytes>', /cut short/],
    [String.raw`b'\x00 \x00\x80'`, /mixes/],
    ['10:22:33 00 01 00', /time stamp/],
    ['2026-12-21', /time stamp/],
    ['2026-12-21T10:22:33.000Z 00B0000001', /time stamp/],
    ['00000012 03 01 02 03', /time stamp/],
    ['10:22:33 90 00', /time stamp/],
    ['[00, 20, 0, 80]', /hex or decimal/],
    ['[0, 0xa4, 4, 0, , 0]', /element 5/],
    ['{0, 0xb0, 0, 0x20 -1}', /element 4/],
    ['00 B0 [0, 0xb0, 0, 0]', /not a hex digit/],
    ['header + [0, 0xb0, 0, 0]', /not a hex digit/],
    ['[0, 0xb0, 0, 0] [0, 0xb0, 0, 0]', /not a hex digit/],
    ["Buffer.from('00b00000')", /not a hex digit/],
    ['Response APDU: 00 00 90 00', /not a hex digit/],
  ]) {
    it(`refuses ${text}`, async () => {
      await rejectsCode(stepsFrom([text]), 'INVALID_APDU', cause);
      throwsCode(() => parseScript(text, 'x'), 'INVALID_APDU', cause);
    });
  }

  for (const text of [
    '< 00 00 90 00 : Normal processing.',
    '00000345 SW: 00 00 90 00',
    'Response <-- 00009000',
    'ATR: 3B 02 14 50',
  ])
    it(`never sends ${text}`, () =>
      rejectsCode(stepsFrom([text]), 'INVALID_APDU', /card's answer/));

  it('reads scripts as the first release did', () => {
    for (const [text, step] of [
      ['00 a4 04 00 03 11:22:33', '00a4040003112233'],
      ['00:20:00 80', '00200080'],
      ['00000000 02 1122', '00000000021122'],
      [`# host pcscd[812]: 00000012 APDU: 00 E4 00 00\n${READ}`, READ],
      [`${READ} # see pcscd: APDU: 00 84 00 00 08`, READ],
      [`${READ}\nexit\n> ${SELECT}`, READ],
    ])
      expect(parseScript(text, 'x'), text).to.deep.equal([step]);
  });

  it('sends nothing from a C comment, or from a string that goes on', () => {
    expect(typed('/*\n00 E4 00 00\n*/')).to.deep.equal([]);
    const strings = String.raw`"\x00\xd6\x00\x00\x04"${'\n'}"\x01\x02\x03\x04";`;
    throwsCode(() => parseScript(strings, 'x'), 'INVALID_APDU', /may go on/);
  });

  it('gives a step or a refusal for any mixture', () => {
    const piece = fc.constantFrom(
      ...'[ ] { } ( ) " , - 00 b0 0x1 \\x > < = /* */ \n \\ Buffer.of a'.split(' '),
      ' ',
    );
    fc.assert(
      fc.property(fc.array(piece), (all) => valueOrCcidError(() => parseScript(all.join(''), 'x'))),
      seeded(2000),
    );
  });
});

describe('pasted logs', () => {
  const LOGS = {
    scriptor: `Using T=1 protocol
00 A4 04 00 02 A0 10
> 00 A4 04 00 02 A0 10 
< 90 00 : Normal processing.
> ${READ}
< ${SIXTEEN} 
${SIXTEEN} 
00 00 90 00 : Normal processing.`,
    'opensc-tool': `Using reader with a card: ACS ACR83U 00 00
Sending: 00 A4 04 00 02 A0 10 
Received (SW1=0x90, SW2=0x00)
Sending: 00 B0 00 00 14 
Received (SW1=0x90, SW2=0x00):
${SIXTEEN} ................
20 20 20 20     `,
    pcscd: `00000007 winscard_svc.c:361:ContextThread() Received command: TRANSMIT from client 9
00000021 Card ATR: 3B 02 14 50
00000012 APDU: 00 A4 04 00 02 A0 10 
00000009 -> 000000 6F 07 00 00 00 00 05 00 00 00 00 A4 04 00 02 A0 10
00001234 <- 000000 80 02 00 00 00 00 05 00 00 00 90 00
00000005 SW: 90 00 
00000012 APDU: 00 B0 00 00 14 `,
    GPShell: `mode_211
card_connect
send_apdu -sc 0 -APDU 00A4040002A010
Command --> 00A4040002A010
Wrapped command --> 00A4040002A010
Response <-- 9000
send_APDU() returns 0x80209000 (9000: Success. No error.)
Command --> ${READ}`,
  };
  for (const [tool, log] of Object.entries(LOGS)) {
    it(`of ${tool} give each command once, and no response`, async () => {
      for (const steps of [
        parseScript(log, 'x'),
        await stepsFrom([log]),
        typed(log.replaceAll('\n', '\n\n')),
      ])
        expect(steps).to.deep.equal([SELECT, READ]);
    });
  }

  it('are refused where a line has no mark, or went through a secure channel', () => {
    throwsCode(
      () => parseScript(`${SIXTEEN}\n> ${READ}`, 'x'),
      'INVALID_APDU',
      /line 1: .*may be a response/,
    );
    throwsCode(() => parseScript(`> ${READ}\n00000012`, 'x'), 'INVALID_APDU', /line 2/);
    for (const line of ['reset', '"00 b0 00 00 02"', '<Buffer 00 b0 00 00>', '0 A4 04 00 00'])
      throwsCode(() => parseScript(`> ${READ}\n${line}\n> ${READ}`, 'x'), 'INVALID_APDU', /line 2/);
    const wrapped = 'Command --> 80F2800000\nWrapped command --> 84F2800001AA00';
    throwsCode(() => parseScript(wrapped, 'x'), 'INVALID_APDU', /secure channel/);
  });
});
