/** Other people's PC/SC programs, unmodified, on the simulator. */
import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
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
  const { socketPath } = useServers();

  /** Runs it on the simulator and then on the recording of that, which must print the same. */
  async function exec(command, options?) {
    const file = socketPath();
    const run = (...source) =>
      node(['tools/ccid/main.js', 'exec', ...source, '--', ...command], options);
    const live = await run('--simulate', '--record', file);
    const timeless = (text) => text.replace(/.*\d\d:\d\d:\d\d.*/g, '');
    expect(timeless(await run('--replay', file))).to.equal(timeless(live));
    return live;
  }

  it('pcsc_scan sees the reader and the card', async function () {
    const output = await exec([needFile(this, '/usr/bin/pcsc_scan'), '-c']);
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

  it("the manual's service makes a blocking call, in a worker thread", async function () {
    const { text } = PAGES.find(({ name }) => name === 'docs/pcsc.md');
    const [, code] = /```js\n(.*?worker_threads.*?)```/s.exec(text);
    const smartcard = JSON.stringify(peer(this, 'smartcard'));
    const file = `${built()}/service.cjs`;
    writeFileSync(file, code.replace("'smartcard'", smartcard));
    const env = { PCSCLITE_CSOCK_NAME: socketPath() };
    expect(await node([file], { env })).to.equal(`${NAME}\n`);
  });
});
