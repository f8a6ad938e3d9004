import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { expect } from 'chai';
import { parseKeys } from '../../tools/ccid/keypad';
import { parseScript } from '../../tools/ccid/script';
import { decodeText } from '../../tools/ccid/script-file';
import { throwsCode } from '../support/assertions';
import { built } from '../support/built';
import { ccidHere } from '../support/ccid';
import { until } from '../support/readers';
import { needFile } from '../support/shared';

function start(command, args) {
  const child = spawn(command, args);
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name].on('data', (text) => (output[name] += text));
  child.stdin.on('error', () => {});
  return { child, output, done: once(child, 'close').then(([status]) => ({ status, ...output })) };
}

describe('scripts', () => {
  const TEXT =
    '# Sélection\n00 A4 04 00 \\\n  01 aa  // AID\n\nRESET\n0x00,0xB0,0x00,0x00,0x02 # two\nexit\nnonsense\n';
  const steps = (text) => parseScript(text, 'x');
  const utf16 = (text) => Buffer.from(text, 'utf16le');

  for (const [name, file] of Object.entries({
    'UTF-8': Buffer.from(TEXT),
    'UTF-8 with a BOM and CRLF': Buffer.from(`\ufeff${TEXT.replaceAll('\n', '\r\n')}`),
    'CR alone': Buffer.from(TEXT.replaceAll('\n', '\r')),
    'Latin-1': Buffer.from(TEXT, 'latin1'),
    'UTF-16LE': utf16(`\ufeff${TEXT}`),
    'UTF-16BE': utf16(`\ufeff${TEXT}`).swap16(),
    'UTF-16LE with no BOM': utf16(TEXT),
    'UTF-16BE with no BOM': utf16(TEXT).swap16(),
  })) {
    it(`are read from ${name}`, () =>
      expect(steps(decodeText(file))).to.deep.equal(['00a4040001aa', 'reset', '00b0000002']));
  }

  it('count lines rightly after any number of carriage returns', () => {
    const returns = '\r'.repeat(500_000);
    throwsCode(() => steps(`${returns}zz`), 'INVALID_APDU', /line 500001:/);
    throwsCode(() => steps(`${returns}\nzz`), 'INVALID_APDU', /line 2:/);
  });

  it('are refused with the line and the cause', () => {
    throwsCode(
      () => steps('00b0000002\n\n00a4 0400 07 aa'),
      'INVALID_APDU',
      /^x, line 3: .* announces more/,
    );
    throwsCode(() => steps('00b0\\\n00'), 'INVALID_APDU', /^x, lines 1 to 2: .* has 3/);
    throwsCode(() => steps('00b00000\\\n'), 'INVALID_APDU', /line 1: it ends in \\/);
  });
});

describe('--keys', () => {
  it('enters digits that no named key follows', () => {
    expect(parseKeys('12,backspace,3 456,cancel,7')).to.deep.equal([
      '12',
      'backspace',
      '3',
      'enter',
      '456',
      'cancel',
      '7',
      'enter',
    ]);
  });
});

describe('ccid', function () {
  this.timeout(60_000);
  let main;
  let folder;
  before(() => {
    main = `${built()}/dist/tools/ccid/main.js`;
    folder = mkdtempSync(`${tmpdir()}/ccid-`);
  });
  after(() => rmSync(folder, { recursive: true }));

  const launch = (line) =>
    start(process.execPath, [main, ...(Array.isArray(line) ? line : line.split(' '))]);
  function ccid(line, input = '') {
    const args = Array.isArray(line) ? line : line.split(' ');
    // These read standard input or log to a descriptor, and the last two show that exit statuses arrive.
    if (!/^send --simulate$|--reference 80$|--verbose|cancel|login/.test(args.join(' ')))
      return ccidHere(args);
    const { child, done } = launch(line);
    child.stdin.end(input);
    return done;
  }
  const PIV = '--simulate --format piv --reference 80';

  for (const [line, stdout, status = 0] of [
    ['send --simulate 00d6000002beef 00B0000002 00ee0000', /^9000\nbeef9000\n6d00\n$/],
    ['send --simulate 00 84 00 00 08', /^[0-9a-f]{16}9000\n$/],
    ['send --simulate --model acr83-tpdu --protocol T=0 --raw 00a4040001aa', /^6105\n$/],
    ['send --simulate --json 00b0000001', /^{"data":"00","sw":"9000","meaning":"success"}\n$/],
    ['list --simulate', /^0 +072f:90d2 +ACS ACR83U +slot 0\n$/],
    [
      'info --simulate',
      /Firmware +4600\nLevel in use +short-apdu.*dwFeatures +00010030h +TPDU level/s,
    ],
    ['info --simulate --model acr83-tpdu --json', /"firmware":"4400","level":"tpdu"/],
    ['atr --simulate --voltage 3V', /In use +T=1, 3 V, 250000 bit\/s/],
    [
      'atr 3B DA 18 FF 81 B1 FE 75 1F 03 00 31 C5 73 C0 01 40 00 90 00 0C',
      /Fi 372, Di 12.*IFSC 254, BWI 7, CWI 5, LRC.*5 V, 3 V.*0C, correct/s,
    ],
    ['atr --json 3b021b5b', /"historicalBytes":"1b5b"/],
    [`verify-pin ${PIV} --keys 123456`, /^ok\n$/],
    [
      `verify-pin ${PIV} --keys 000000 --json`,
      /^{"status":"wrong","sw":"63c2","triesLeft":2}\n$/,
      3,
    ],
    [`verify-pin ${PIV} --keys 12,cancel`, /^cancelled\n$/, 3],
    [`verify-pin ${PIV} --keys 12`, /^timeout\n$/, 3],
    [`verify-pin ${PIV} --tries-left`, /^tries left: 3\n$/],
    [
      'verify-pin --format iso9564-2 --reference 80h --preview 1234',
      /^0020008008241234ffffffffff\n$/,
    ],
    [`change-pin ${PIV} --keys 123456,654321,654321`, /^ok\n$/],
    [`change-pin ${PIV} --keys 123456,654321,654320`, /^mismatch/, 3],
    [`change-pin ${PIV} --unblock --no-confirm --keys 12345678,654321`, /^ok\n$/],
    [`change-pin ${PIV} --no-current --keys 654321,654321`, /6982: security status/, 3],
    [
      'change-pin --simulate --format openpgp --reference 81 --length 7 --no-current --verify-first 82 --verify-length 6 --keys 123456,7654321,7654321',
      /^ok\n$/,
    ],
    [
      'verify-pin --format openpgp --reference 81 --other-pad --preview 123456',
      /^0020008106313233343536\n$/,
    ],
    ['change-pin --simulate --format acos3 --keys 123456,4321,4321', /^ok\n$/],
    [
      'change-pin --format piv --reference 80 --preview 123456,654321',
      /^0024008010313233343536ffff363534333231ffff\n$/,
    ],
    ['display --simulate Hello world', /│Hello {11}│\n│world {11}│/],
    ['read-keys --simulate --keys 2468', /^2468\n$/],
    ['--version', /^\d+\.\d+\.\d+\n$/],
    [
      '--help',
      /list.*info.*atr.*send.*verify-pin.*change-pin.*display.*read-keys.*watch.*decode.*simulate.*doctor/s,
    ],
  ]) {
    it(line, async () => {
      const result = await ccid(line);
      expect(result.stdout, result.stderr).to.match(stdout);
      expect(result.status).to.equal(status);
    });
  }

  for (const [line, stderr, status = 2] of [
    ['send --simulate 00b0000002 00a4040007a0', /argument 2: .* announces more.* Nothing was sent/],
    ['send --simulate', /no APDU/],
    ['send --simulate 00200080 08313233 343536FFFF', /also one APDU when joined/],
    [
      'send --simulate 002000800431323334//login',
      /^ccid: INVALID_APDU: argument 1: '\/' at column 19 is not a hex digit. Nothing was sent.\n$/,
    ],
    ['send --simulate login', /FILE_ERROR: .*neither an APDU/, 1],
    ['change-pin --simulate --format acos3 --unblock --keys 12345678', /no unblocking/],
    [`change-pin ${PIV} --unblock --verify-first 80 --keys 1`, /to be unblocked/],
    [`change-pin ${PIV} --preview 123456`, /the current and the new/],
    ['send --simulate --mask 0x80 00b0000001', /without 0x/],
    ['send --simulate /dev/zero', /longer than the limit of 8 MiB/, 1],
    ['atr zz', /'z' at column 1/],
    ['send --simulate missing.txt', /FILE_ERROR: .*missing.txt/, 1],
    ['send --model acr83 00b0000002', /--model needs --simulate/],
    ['send --reader 0000:0000 00b0000002', /NO_READER/, 1],
    ['send --reader 99 00b0000002', /no reader with index 99/, 1],
    ['verify-pin --format piv --reference 80 --keys 1', /--keys needs --simulate/],
    ['verify-pin --simulate --format piv', /--reference/],
    [`verify-pin ${PIV}`, /--keys/],
    ['verify-pin --simulate --format openpgp --reference 81 --keys 1', /variable length/],
    ['atr 3b800180', /TCK is 80/, 1],
    ['display --simulate \x1b[2J', /U\+001B/],
    ['send --\x1b[2J', /unknown option '--\\u001b\[2J'/],
  ]) {
    it(`${JSON.stringify(line)} fails`, async () => {
      const result = await ccid(line);
      expect(result.stderr).to.match(stderr).and.not.include('\x1b');
      expect(result).to.include({ status, stdout: '' });
    });
  }

  it('repeats no argument that may be a PIN', async () => {
    const typo = '002O008008393837363534FFFF';
    for (const [line, stderr] of [
      [`send --simulate ${typo}`, /INVALID_APDU: argument 1: 'O' at column 4/],
      [`send --simulate --file=${typo}`, /FILE_ERROR: .*<argument 3>/],
      [`send --simulate --timeout ${typo}`, /argument '<argument 4>' is invalid/],
      ['send --simulate 00.20.00.80.04.3938.37.FF', /INVALID_APDU: argument 1: '.' at column 3/],
      ['send --simulate --file OO2OOO8OO439383736', /<argument 4>/],
      ['send --pin=x39x3938', /unknown option '--pin'/],
      [typo, /unknown command '<argument 1>'/],
    ])
      expect((await ccid(line)).stderr)
        .to.match(stderr)
        .and.not.include('3938');
  });

  it('masks what --mask and --mask-response choose, in the log and the recording', async () => {
    const file = `${folder}/masked.pcapng`;
    const masks = '--mask xxd6 --mask 80 --mask-response 00B0x0';
    const { stdout, stderr } = await ccid(
      `send --simulate --verbose --record ${file} ${masks} 00d6000003c0ffee 00b0000003`,
    );
    expect(stdout).to.equal('9000\nc0ffee9000\n');
    expect(stderr)
      .to.include('00d60000********')
      .and.include('******9000')
      .and.not.include('c0ffee');
    expect(readFileSync(file, 'hex')).not.to.include('c0ffee');
  });

  it('ends with 130 at Ctrl-C, however quickly the card answers', async () => {
    const { child, output, done } = launch('send --simulate');
    child.stdin.end('00b0000001\n'.repeat(100_000));
    await once(child.stdout, 'data');
    child.kill('SIGINT');
    expect((await done).status).to.equal(130);
    expect(output.stdout.split('\n').length).to.be.below(100_000);
  });

  it('takes a script from a file or standard input, and sends nothing of a bad one', async () => {
    const script = '0020008006313233343536\nreset\n00200080\n';
    writeFileSync(`${folder}/login`, script);
    for (const result of [
      await ccid(['send', '--simulate', `${folder}/login`]),
      await ccid(['send', '--simulate', '--file', `${folder}/login`]),
      await ccid('send --simulate', script),
    ]) {
      expect(result).to.include({ status: 0, stdout: '9000\n63c3\n' });
    }
    const refused = await ccid('send --simulate --verbose', `${script}00b0\n`);
    expect([refused.stdout, refused.stderr]).to.match(
      /^,ccid: INVALID_APDU: standard input, line 4: [^\n]*\n$/,
    );
  });

  it('logs as JSON with the PIN masked', async () => {
    const { stdout, stderr } = await ccid('send --simulate --verbose 0020008006313233343536');
    expect(
      stderr
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line).apdu),
    ).to.include('00200080**************');
    expect([stdout, stderr.includes('3132')]).to.deep.equal(['9000\n', false]);
  });

  it('records and replays', async () => {
    const file = `${folder}/one.pcapng`;
    const { stdout } = await ccid(['send', '--simulate', '--record', file, '0084000008']);
    expect(await ccid(['send', '--replay', file, '0084000008'])).to.include({ status: 0, stdout });
    expect((await ccid(['send', '--replay', file, '0084000004'])).stderr).to.include(
      'REPLAY_MISMATCH',
    );
  });

  it('watches until Ctrl-C', async () => {
    const { child, output, done } = launch('watch --simulate');
    await until(() => output.stdout.includes(' card '));
    child.kill('SIGINT');
    expect([(await done).status, output.stdout]).to.match(
      /^0,\S+ +reader +ACS ACR83U.*\n\S+ +card +ACS/,
    );
  });

  it('serves the simulator on loopback until Ctrl-C', async () => {
    const { child, output, done } = launch('simulate --port 0 --json --interactive');
    await until(() => output.stdout.endsWith('\n'));
    const { host, port } = JSON.parse(output.stdout);
    expect(host).to.equal('127.0.0.1');
    const socket = connect(port, host);
    socket.write(Buffer.from('0111800500000000', 'hex'));
    expect(Buffer.concat(await socket.toArray()).toString('hex')).to.include('072f90d2');
    child.stdin.write('remove\ninsert\nwhat\n');
    await until(() => output.stderr.includes('Type insert'));
    child.kill('SIGINT');
    expect((await done).status).to.equal(0);
  });

  it('draws the display and takes keys on a terminal', async function () {
    const script = needFile(this, '/usr/bin/script');
    writeFileSync(
      `${folder}/run.js`,
      `process.argv.push(...'verify-pin ${PIV}'.split(' ')); require(${JSON.stringify(main)});`,
    );
    process.env.RUN = `${folder}/run.js`;
    const { child, output, done } = start(script, ['-qec', 'node "$RUN"', '/dev/null']);
    await until(() => output.stdout.includes('Enter PIN:'));
    child.stdin.write('1239\x7f456\r');
    expect((await done).status).to.equal(0);
    expect(output.stdout)
      .to.match(/│\*+ +│.*\nok\r\n$/s)
      .and.not.include('1239');
  });

  it('gives a finding for the kernel, libusb and the readers', async () => {
    const { status, stdout } = await ccid('doctor --json');
    const findings = stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    expect(findings.length).to.be.at.least(3);
    expect(status).to.equal(
      findings.some((finding) => finding.status === 'problem' && finding.fix.length > 0) ? 1 : 0,
    );
  });
});
