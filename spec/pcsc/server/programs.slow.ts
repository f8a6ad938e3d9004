/** Other people's PC/SC programs, unmodified, on the simulator. */
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect } from 'chai';
import { PAGES } from '../../project/manual';
import { built, dist } from '../../support/built';
import { needFile } from '../../support/shared';
import { peer } from '../pcsclite/peers';
import { NAME, useServers } from './support';

const ATR = '3B 98 96 81 31 FE 45 75 73 62 2D 63 63 69 64 41';

function node(args, { input = '', env = {} } = {}) {
  return new Promise((resolve, reject) => {
    const options = { cwd: dist(), env: { ...process.env, ...env }, timeout: 60_000 };
    execFile(process.execPath, args, options, (error, stdout, stderr) =>
      error ? reject(new Error(`${error.message}${stdout}`)) : resolve(stdout + stderr),
    ).stdin.end(input);
  });
}

describe('through ccid exec', function () {
  this.timeout(120_000);
  const { socketPath, undo } = useServers();

  /** Runs it on the simulator and then on the recording of that, which must print the same. */
  async function exec(command, options?) {
    const file = socketPath();
    const run = (...source) =>
      node(['tools/ccid/main.js', 'exec', ...source, '--', ...command], options);
    const live = await run('--simulate', '--record', file);
    const timeless = (output) => output.replace(/.*\d\d:\d\d:\d\d.*/g, '');
    expect(timeless(await run('--replay', file))).to.equal(timeless(live));
    return live;
  }

  it('pcsc_scan sees the reader and the card', async function () {
    // Without -n it tries to download a newer list of cards.
    const output = await exec([needFile(this, '/usr/bin/pcsc_scan'), '-n', '-c']);
    expect(output).to.include(NAME).and.include('Card inserted').and.include(ATR);
  });

  it('scriptor runs a script', async function () {
    const input = '00 D6 00 00 02 AB CD\nreset\n00 B0 00 00 02\n';
    const output = await exec([needFile(this, '/usr/bin/scriptor')], { input });
    expect(output).to.include(`OK: ${ATR}`).and.include('AB CD 90 00');
  });

  it('opensc-tool finds the PIN pad, and sends an APDU', async function () {
    const tool = needFile(this, '/usr/bin/opensc-tool');
    expect(await exec([tool, '--list-readers'])).to.match(/Yes +PIN pad +ACS ACR83U 00 00/);
    const output = await exec([tool, '--card-driver', 'default', '--send-apdu', '0084000008']);
    expect(output).to.match(/SW1=0x90, SW2=0x00\):\n(\w\w ){8}/);
  });

  it("GnuPG's scdaemon sends an APDU in PC/SC mode", async function () {
    const scdaemon = needFile(this, '/usr/lib/gnupg/scdaemon');
    const command = [scdaemon, '--homedir', dirname(socketPath()), '--disable-ccid', '--server'];
    const input = 'SERIALNO undefined\nAPDU 00D60000026F6B\nAPDU 00B0000002\nBYE\n';
    const quiet = ['--log-file', '/dev/null'];
    expect(await exec([...command, ...quiet], { input })).to.include('D ok');
  });

  it('npm smartcard sends an APDU', async function () {
    const script = `
      const { Devices } = require(${JSON.stringify(peer(this, 'smartcard'))});
      const devices = new Devices();
      devices.on('card-inserted', async ({ reader, card }) => {
        console.log(reader.name, (await card.transmit(Buffer.from('0084000004', 'hex'))).toString('hex'));
        devices.stop();
      });
      devices.start();`;
    expect(await exec([process.execPath, '-e', script])).to.match(/^ACS ACR83U 00 00 \w{8}9000\n$/);
  });

  it('OpenSC signs with the PIV card after a PIN on the pad, and again on the recording', async function () {
    const tool = needFile(this, '/usr/bin/pkcs11-tool');
    const folder = dirname(socketPath());
    const ccid = (options, args) =>
      node(['tools/ccid/main.js', 'exec', ...`${options} -- ${tool} ${args}`.split(' ')]);
    writeFileSync(`${folder}/message`, 'hello');
    for (const [id, mechanism, keys] of [
      ['01', 'SHA256-RSA-PKCS', '123456'],
      // The signature key wants the PIN once more.
      ['02', 'ECDSA-SHA256 --signature-format openssl', '123456,123456'],
    ]) {
      await ccid('--simulate --card piv', `--read-object --type cert --id ${id} -o ${folder}/cert`);
      const key = ['x509', '-inform', 'DER', '-in', 'cert', '-pubkey', '-noout', '-out', 'key'];
      execFileSync('openssl', key, { cwd: folder });
      for (const source of [`--simulate --card piv --keys ${keys} --record`, '--replay']) {
        rmSync(`${folder}/signature`, { force: true });
        const files = `-i ${folder}/message -o ${folder}/signature`;
        await ccid(
          `${source} ${folder}/capture`,
          `--login --sign --id ${id} -m ${mechanism} ${files}`,
        );
        const verify = 'dgst -sha256 -verify key -signature signature message'.split(' ');
        expect(String(execFileSync('openssl', verify, { cwd: folder }))).to.equal('Verified OK\n');
      }
      const transcript = await node(['tools/ccid/main.js', 'decode', `${folder}/capture`]);
      expect(transcript).to.include('PC_to_RDR_Secure');
    }
  });

  it("OpenSC changes and unblocks the PIV card's PIN", async function () {
    const tool = needFile(this, '/usr/bin/pkcs15-tool');
    const script = `
      ${tool} --change-pin --auth-id 01 --pin 123456 --new-pin 654321
      if ${tool} --verify-pin --auth-id 01 --pin 123456; then exit 1; fi
      ${tool} --unblock-pin --auth-id 01
      ${tool} --verify-pin --auth-id 01 --pin 11223344 && echo verified`;
    const args = ['tools/ccid/main.js', 'exec', '--simulate', '--card', 'piv'];
    const keys = ['--keys', '12345678,11223344,11223344'];
    expect(await node([...args, ...keys, 'sh', '-ec', script])).to.include('verified');
  });

  it("vsmartcard's card answers through the vpcd bridge", async function () {
    const vicc = needFile(this, '/usr/bin/vicc');
    // Debian's package has its modules off Python's path, and wants pycryptodome by another name.
    const modules = dirname(socketPath());
    symlinkSync('/usr/lib/python3/dist-packages/Cryptodome', `${modules}/Crypto`);
    const env = {
      ...process.env,
      PYTHONPATH: `${modules}:/usr/lib/python3/site-packages/virtualsmartcard`,
    };
    const apdus = ['00a4000c023f00', '0084000008', '002000000431323334', '002000000430303030'];
    const args = ['send', '--simulate', '--card', 'vpcd', '--vpcd-port', '0', ...apdus];
    const ccid = spawn(process.execPath, ['tools/ccid/main.js', ...args], { cwd: dist() });
    const [, port] = /port (\d+)/.exec(await once(ccid.stderr, 'data'));
    const options = [vicc, '--type', 'iso7816', '--hostname', '127.0.0.1', '--port', port];
    const card = spawn('/usr/bin/python3', options, { env, stdio: 'ignore' });
    undo.push(() => [ccid, card].forEach((child) => child.kill('SIGKILL')));
    expect(await text(ccid.stdout)).to.match(/^9000\n\w{16}9000\n9000\n63\w\w\n$/);
  });

  it("the manual's service makes a blocking call, in a worker thread", async function () {
    const page = PAGES.find(({ name }) => name === 'docs/pcsc.md');
    const [, code] = /```js\n(.*?worker_threads.*?)```/s.exec(page.text);
    const smartcard = JSON.stringify(peer(this, 'smartcard'));
    const file = `${built()}/service.cjs`;
    writeFileSync(file, code.replace("'smartcard'", smartcard));
    const env = { PCSCLITE_CSOCK_NAME: socketPath() };
    expect(await node([file], { env })).to.equal(`${NAME}\n`);
  });
});
