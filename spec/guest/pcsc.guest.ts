/** The PC/SC server on a real USB stack, beside pcscd. */
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { expect } from 'chai';
import {
  attachReader,
  CCID,
  ccid,
  cleanUp,
  NOBODY,
  run,
  start,
  startPcscd,
  startUdev,
  waitFor,
} from './support';

/** Runs the pyscard script, doing what it asks for, and resolves to the lines that it printed. */
async function tour(reader) {
  const actions = {
    plug: () => reader.attach(),
    unplug: () => reader.unplug(),
    insert: (kind) => reader.insert(kind === 'mute' ? { voltages: [] } : {}),
    remove: () => reader.remove(),
    press: (...keys) => reader.press(...keys),
  };
  await reader.remove();
  const { child, done } = start('/usr/bin/python3', [path.join(__dirname, 'pcsc/tour.py')]);
  for await (const line of createInterface(child.stdout)) {
    const [mark, action, ...details] = line.split(' ');
    if (mark === '?') await actions[action](...details);
  }
  const { stdout, stderr } = await done;
  expect(stdout, stdout + stderr).to.match(/\ndone\n$/);
  return stdout.trimEnd().split('\n');
}

async function startServe(...args) {
  const serve = start(process.execPath, [CCID, 'serve', ...args]);
  await waitFor('ccid serve', () => serve.output.stderr.includes('Serving'));
  return serve;
}

describe('the PC/SC server', () => {
  afterEach(cleanUp);

  it('gives a pyscard script what pcscd gives it', async function () {
    this.timeout(400_000);
    await startUdev();
    const reader = await attachReader({ serial: 'S1' });
    await reader.unplug();
    const pcscd = await startPcscd();
    const theirs = await tour(reader);
    const theirApdus = await reader.apdus();
    await pcscd.stop();
    const serve = await startServe();
    const ours = await tour(reader);

    expect(ours).to.deep.equal(theirs);
    expect(await reader.apdus()).to.deep.equal(theirApdus);
    expect(ours).to.include.members([
      'cancelled wait: 80100002',
      'c connect 1 3: 8010000b',
      'b after waiting: ok abcd9000',
      'b transmit 00200080: 80100068',
      'a control 42330006: ok 9000',
      'after idling transmit 00200080: ok 63c3',
      'after idling transmit 00b0000002: 80100069',
    ]);
    expect((await serve.stop('SIGTERM')).status).to.equal(0);
  });

  it("lets OpenSC sign with QEMU's card, which openssl verifies", async function () {
    this.timeout(300_000);
    const script = `
      cd /tmp; echo message >message
      pkcs11-tool --read-object --type pubkey --id 0001 --output-file key.der
      pkcs11-tool --login --pin 0000 --sign --id 0001 -m SHA256-RSA-PKCS -i message -o signature`;
    // QEMU's reader claims a PIN pad that it does not have.
    const config = 'app default { reader_driver pcsc { enable_pinpad = false; } }';
    await run('tee', ['/tmp/opensc.conf'], { input: config });
    const env = { ...process.env, OPENSC_CONF: '/tmp/opensc.conf' };
    const signed = await ccid(['exec', '--', 'sh', '-ec', script], { env });
    expect(signed.status, signed.stderr).to.equal(0);
    expect(readFileSync('/tmp/signature')).to.have.length(256);
    const verify = 'dgst -sha256 -keyform DER -verify key.der -signature signature message';
    const { stdout } = await run('openssl', verify.split(' '), { cwd: '/tmp' });
    expect(stdout).to.equal('Verified OK\n');
  });

  it("keeps other users out unless they are in its group, and stays off pcscd's socket and readers", async () => {
    const pcscd = await startPcscd();
    const [refused, busy] = await Promise.all([
      ccid(['serve']),
      ccid(['exec', '--', 'echo', 'ran']),
    ]);
    expect(refused).to.include({ status: 1 });
    expect(refused.stderr).to.match(/another server is listening/);
    expect(busy).to.include({ status: 1, stdout: '' });
    expect(busy.stderr).to.match(/READER_BUSY/);
    await pcscd.stop();

    await startServe('--group', 'nogroup');
    const list = (user) => run('pcsc_scan', ['-r'], user);
    expect((await list(NOBODY)).stdout).to.match(/QEMU USB CCID/);
    expect((await list({ ...NOBODY, gid: 1 })).stdout).not.to.match(/QEMU/);
  });
});
