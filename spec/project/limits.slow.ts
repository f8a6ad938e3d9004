/** The limits of docs/limits.md, each met in a process whose heap is 256 MB. */
import { spawnSync } from 'node:child_process';
import { appendFileSync, statSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { message, pcap, scratch, traffic } from '../capture/support';
import { dist } from '../support/built';

const PCAP_HEADER = 24;

function node(args, input?) {
  const options = { cwd: dist(), input, encoding: 'utf8', maxBuffer: 2 ** 28 };
  return spawnSync(process.execPath, ['--max-old-space-size=256', ...args], options);
}
const ccid = (args, input?) => node(['tools/ccid/main.js', ...args], input);

/** A capture that repeats 256 rounds of `round(bSeq)`, `times` times. */
function repeating(round, times, pack = (bytes) => bytes) {
  const frames = Array.from({ length: 256 }, (_, bSeq) => round(bSeq)).flat();
  const whole = pcap(traffic(frames));
  const [file, body] = [
    scratch(pack(whole.subarray(0, PCAP_HEADER))),
    pack(whole.subarray(PCAP_HEADER)),
  ];
  for (let i = 0; i < times; i++) appendFileSync(file, body);
  return file;
}

const exchange = (response) => (bSeq) => [
  message(0x6f, bSeq, '00b0000010'),
  message(0x80, bSeq, response),
];
const ROUNDS = {
  'short APDUs': exchange('00'.repeat(16) + '9000'),
  'long responses': exchange(Buffer.alloc(20_000, 0x90)),
  'unanswered commands': (bSeq) => [message(0x6f, bSeq, '00b0000010')],
  resets: (bSeq) => [message(0x62, bSeq), message(0x80, bSeq, '3b00')],
  escapes: (bSeq) => [message(0x6b, bSeq, Buffer.of(1, bSeq)), message(0x83, bSeq, '00')],
};

/** Prints how much the process grew to load a replay, or why it was refused. */
const LOAD = `
  const { replay } = require('./lib/capture');
  const before = process.memoryUsage().rss;
  replay(process.argv[1], { mode: process.argv[2], onWarning() {} }).then(
    () => console.log(1024 * process.resourceUsage().maxRSS - before),
    (error) => console.log(error.code, error.message),
  );`;

describe('under a heap of 256 MB', function () {
  this.timeout(300_000);

  for (const [name, round] of Object.entries(ROUNDS)) {
    it(`a gzip of endless ${name} is refused`, () => {
      const { stdout, status } = node(['-e', LOAD, repeating(round, 4000, gzipSync), 'apdus']);
      expect(stdout).to.match(/^INVALID_CAPTURE .*limit of 500,000 commands or 256 MiB/);
      expect(status).to.equal(0);
    });
  }

  for (const [name, times] of [
    ['short APDUs', 1950],
    ['unanswered commands', 2780],
    ['resets', 590],
    ['escapes', 590],
  ]) {
    it(`${name} up to the limit are replayed`, () => {
      const file = repeating(ROUNDS[name], times, gzipSync);
      // This mode holds the most.
      const { stdout, stderr } = node(['-e', LOAD, file, 'apdus']);
      expect(stdout, stderr.slice(0, 500)).to.match(/^\d+\n$/);
    });
  }

  for (const [name, length, count] of [
    ['short', 16, 100_000],
    ['long', 20_000, 1000],
  ]) {
    it(`a recording of ${name} responses takes less than three times its size`, () => {
      const file = scratch();
      const record = `(async () => {
        const { simulate, simulateCard } = require('./lib/simulator');
        const card = simulateCard({ application: () => Buffer.alloc(${length}, 0x90) });
        const device = simulate('acr83-tpdu', { card });
        const reader = await require('./lib').openReader({ device, record: process.argv[1] });
        const connected = await reader.connect();
        for (let i = 0; i < ${count}; i++) await connected.transmit('00b00000000000');
        await reader.close();
      })()`;
      expect(node(['-e', record, file])).to.include({ status: 0, stderr: '' });
      for (const mode of ['messages', 'apdus']) {
        const ratio = Number(node(['-e', LOAD, file, mode]).stdout) / statSync(file).size;
        console.log(
          `      by ${mode}: ${ratio.toFixed(1)} times ${(statSync(file).size / 1e6).toFixed(0)} MB`,
        );
        expect(ratio).to.be.within(0.1, 3);
      }
    });
  }

  it('a pipe with too much in it is refused by decode, and a file is not', () => {
    const file = repeating(ROUNDS.resets, 600);
    const piped = spawnSync(
      'sh',
      [
        '-c',
        'cat "$1" | "$0" --max-old-space-size=256 tools/ccid/main.js decode --apdus /dev/stdin',
        process.execPath,
        file,
      ],
      { cwd: dist(), encoding: 'utf8' },
    );
    expect(piped.stderr).to.match(/INVALID_CAPTURE: .*save it as a file/);
    expect(ccid(['decode', '--apdus', file])).to.include({ status: 0 });
  });

  it('a capture with too many devices is refused', () => {
    const urbs = Array.from({ length: 16_385 }, (_, i) => ({
      ...traffic([message(0x65, 0)])[0],
      bus: 1 + (i >> 6),
      address: 1 + (i & 63),
    }));
    expect(ccid(['decode', scratch(pcap(urbs))]).stderr).to.match(/more than 16384 devices/);
  });

  it('a script is read up to 8 MiB, and refused beyond', () => {
    for (const line of ['00b00000\n', '\r', '00\\\n', '00 ', '#\n', 'reset\n']) {
      const script = `${line.repeat((2 ** 23 - 4) / line.length)}\nzz`;
      expect(ccid(['send', '--simulate'], script).stderr).to.match(/^ccid: INVALID_APDU/);
      expect(ccid(['send', '--simulate'], `${script}${' '.repeat(20)}`).stderr).to.match(
        /limit of 8 MiB/,
      );
    }
  });

  it('an argument past its limit is refused before it is copied', () => {
    const program = `(async () => {
      const { openReader, parseAtr } = require('./lib');
      const reader = await openReader({ device: require('./lib/simulator').simulate() });
      const card = await reader.connect();
      const text = '00 '.repeat(30_000_000);
      for (const call of [
        () => card.transmit(text),
        () => card.transmit(Buffer.alloc(65_545), { raw: true }),
        () => reader.escape(text),
        () => reader.control(1, text),
        () => reader.display(text, { fit: true }),
        () => reader.display([text], { fit: true }),
        async () => parseAtr(text),
      ])
        await call().catch(({ code, message }) => console.log(code, message.length < 200));
      await reader.close();
    })()`;
    const codes = 'APDU APDU ARGUMENT ARGUMENT ARGUMENT ARGUMENT ARGUMENT'.split(' ');
    expect(node(['-e', program]).stdout).to.equal(
      codes.map((code) => `INVALID_${code} true\n`).join(''),
    );
  });
});
