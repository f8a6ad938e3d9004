/** The command line as a person uses it. */
import { spawn } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { expect } from 'chai';
import { decodeHistoricalBytes } from '../../tools/ccid/historical-bytes';
import { bytes } from '../support/assertions';
import { dist } from '../support/built';
import { ccidHere } from '../support/ccid';
import { until } from '../support/readers';
import { needFile } from '../support/shared';

const ccid = (line, ...rest) => ccidHere([...line.split(' '), ...rest]);
const OPENPGP = '3B DA 18 FF 81 B1 FE 75 1F 03 00 31 C5 73 C0 01 40 00 90 00 0C';

describe('ccid, for a person', function () {
  this.timeout(60_000);
  const folder = mkdtempSync(`${tmpdir()}/terminal-`);
  after(() => rmSync(folder, { recursive: true }));

  it('send is a shell on a terminal, with history, that outlives a bad line', async function () {
    const env = { ...process.env, NODE: process.execPath, TERM: 'xterm' };
    const command = '"$NODE" tools/ccid/main.js send --simulate';
    const child = spawn(needFile(this, '/usr/bin/script'), ['-qec', command, '/dev/null'], {
      cwd: dist(),
      env,
    });
    let screen = '';
    child.stdout.on('data', (text) => (screen += text));
    async function type(keys) {
      await until(() => screen.includes('ccid> '));
      screen = '';
      child.stdin.write(`${keys}\r`);
      await until(() => /\n.*ccid> /s.test(screen));
      return screen.split('\r\n').slice(1, -1);
    }
    const answer = ['> 00 B0 00 00 02', '< 00 00', '< 90 00 : success'];
    expect(await type('00b0000002')).to.deep.equal(answer);
    expect((await type('00b0')).join()).to.match(/^INVALID_APDU: .* has 2/);
    expect(await type('\x1b[A\x1b[A')).to.deep.equal(answer);
    expect((await type('002000800431323334'))[0]).to.equal('> 00 20 00 80 ** ** ** ** **');
    expect((await type('< 90 00')).join()).to.match(/was not sent/);
    await type('Command --> 00D6000002AABB\rWrapped command --> 04D6000003010203');
    expect(screen)
      .to.match(/secure channel/)
      .and.not.match(/> 00 D6/);
    await type('zz\r00b0000002');
    expect(screen).to.match(/INVALID_APDU.*< 00 00\r/s);
    child.stdin.write('\x04');
    expect((await once(child, 'exit'))[0]).to.equal(0);
  });

  it('send stops at an unexpected status word', async () => {
    const result = await ccid(
      'send --simulate 00200080 00b0000001 00ee0000 00b0000001 --expect',
      '90 00,63Cx',
    );
    expect(result).to.include({ status: 3, stdout: '63c3\n009000\n6d00\n' });
    expect(result.stderr).to.match(/step 3 of 4 gave 6d00/);
    expect(await ccid('send --simulate 00b0000001 --expect 90')).to.include({
      status: 2,
      stdout: '',
    });
  });

  it("send says to use --raw for a script's own GET RESPONSE, with which it works", async () => {
    const line = 'send --simulate --protocol T=0 00a4040001aa00 00c0000005';
    expect((await ccid(line)).stderr).to.match(/Use --raw/);
    expect(await ccid(line, '--raw')).to.include({ stdout: '6105\n6f038401aa9000\n', stderr: '' });
  });

  it('has a PIV card, with a key of your own, and chains for it', async () => {
    const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
    writeFileSync(`${folder}/key`, privateKey.export({ type: 'pkcs1', format: 'pem' }));
    const sign = `0087079e00010a7c820106820081820100${'00'.repeat(255)}010000`;
    const line = `send --simulate --card piv --card-key 9e=${folder}/key ${sign}`;
    expect((await ccid(line)).stderr).to.match(/Use --chain/);
    expect((await ccid(line, '--chain')).stdout).to.match(/^7c82010482820100(00){255}019000\n$/);
    for (const wrong of [
      '--card piv',
      '--simulate --card-key 9a=x',
      '--simulate --card piv --card-key x',
      '--simulate --vpcd-port 1',
    ])
      expect(await ccid(`atr ${wrong}`), wrong).to.include({ status: 2 });
  });

  it('takes a reader by its name or a part of it, in a capture too', async () => {
    const file = `${folder}/atr.pcapng`;
    await ccid('atr --simulate --record', file);
    for (const [name, status] of [
      ['acr83', 0],
      ['ACS ACR83U 00 00', 0],
      ['gemalto', 1],
    ])
      for (const line of ['atr --simulate', `atr --replay ${file}`, `decode ${file}`])
        expect(await ccid(line, '--reader', name), `${line} ${name}`).to.include({ status });
  });

  it('atr takes what tools print, explains the historical bytes and names the card', async function () {
    needFile(this, '/usr/share/pcsc/smartcard_list.txt');
    const colons = OPENPGP.toLowerCase().replaceAll(' ', ':');
    for (const text of [
      `  Card state: Card inserted,\n  ATR: ${OPENPGP}`,
      `Using reader with a card: X\n${colons}`,
      `< OK: ${OPENPGP}`,
      OPENPGP.replaceAll(' ', '-'),
    ])
      expect((await ccid('atr', text)).stdout, text).to.match(
        /Capabilities +c00140: .*extended lengths\n.*Known as +OpenPGP Card V2/s,
      );
    const mifare = await ccid('atr --json 3B8F8001804F0CA000000306030001000000006A');
    expect(JSON.parse(mifare.stdout).historical[1].meaning).to.equal('MIFARE Classic 1K');
  });

  it('reads compact-TLV only where it is whole', () => {
    const meanings = (text) =>
      decodeHistoricalBytes(bytes(text)).map((it) => it.meaning ?? it.value);
    expect(meanings('80 73 c021d3 57 597562694b6579 81 05')).to.deep.equal([
      'selection by full name or partial name, command chaining, extended lengths, 4 logical channels',
      '"YubiKey"',
      'activated',
    ]);
    for (const text of ['', '80 73 c0', '00 9000', '4a434f50'])
      expect(meanings(text)).to.deep.equal([]);
  });

  it('names flags in its messages, not options or fields', async () => {
    const PIN = 'verify-pin --simulate --keys 1 --reference 80 --format';
    for (const [line, flag] of [
      [`${PIN} openpgp`, '--length'],
      [`${PIN} iso9564-2 --min-length 9 --max-length 5`, '--min-length'],
      [`${PIN} openpgp --length 20`, '--length'],
      [`${PIN} piv --length 6 --max-length 8`, '--max-length'],
      [`${PIN} piv --entry-seconds 300`, '--entry-seconds'],
      [`${PIN} piv --end-on never`, '--end-on'],
      [`${PIN} piv --reference 100`, '--reference'],
      ['read-keys --simulate --keys 1 --echo-position 40', '--echo-position'],
      ['send --simulate --timeout 0 00b00000', '--timeout'],
      ['atr --simulate --voltage 9', '--voltage'],
      [`display --simulate ${'x'.repeat(33)}`, '--fit'],
    ])
      expect((await ccid(line)).stderr, line)
        .to.include(flag)
        .and.not.match(/\b[a-z]+[A-Z]\w+|\(\)/);
  });
});
