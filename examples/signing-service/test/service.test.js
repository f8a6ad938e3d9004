import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { generateKeyPairSync, verify, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { fixture } from 'usb-ccid/capture';
import { simulate, simulatePivCard } from 'usb-ccid/simulator';
import { listen } from '../http.js';
import { Signer } from '../signer.js';

async function post(url, message = 'hello', signal = undefined) {
  const response = await fetch(url, { method: 'POST', body: message, signal });
  return { http: response.status, ...(await response.json()) };
}

function assertSigned({ http, signature, certificate }, message = 'hello') {
  assert.equal(http, 200);
  const { publicKey } = new X509Certificate(certificate);
  assert.ok(verify('sha256', Buffer.from(message), publicKey, Buffer.from(signature, 'base64')));
}

describe('the signing service', function () {
  this.timeout(60_000);
  let stop;
  afterEach(() => stop());

  async function start(options) {
    const signer = new Signer(options);
    const server = await listen(signer, 0);
    stop = () => (server.close(), signer.close());
    return `http://127.0.0.1:${server.address().port}/sign`;
  }

  describe('on the simulator', () => {
    let device;
    let url;
    beforeEach(async () => {
      device = simulate('acr83', { card: simulatePivCard() });
      url = await start({ devices: [device] });
    });

    it('asks for the PIN for each signature', async () => {
      device.keypad.press('123456', 'enter', '123456', 'enter');
      const [one, two] = await Promise.all([post(url, 'one'), post(url, 'two')]);
      assertSigned(one, 'one');
      assertSigned(two, 'two');
    });

    it('signs with a P-256 key too', async () => {
      const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
      device.insert(simulatePivCard({ keys: { '9A': privateKey } }));
      device.keypad.press('123456', 'enter');
      assertSigned(await post(url));
    });

    it('tells a wrong PIN, a cancel and a pulled card apart', async () => {
      device.keypad.press('000000', 'enter', 'cancel');
      assert.deepEqual(await post(url), { http: 403, status: 'pin-wrong', triesLeft: 2 });
      assert.deepEqual(await post(url), { http: 409, status: 'pin-cancelled' });
      device.once('keypad', () => device.remove());
      assert.equal((await post(url)).status, 'card-pulled');
    });

    it('waits for the reader', async () => {
      device.once('keypad', () => device.unplug());
      assert.equal((await post(url)).status, 'reader-unplugged');
      setTimeout(() => device.plug(), 100);
      device.keypad.press('123456', 'enter');
      assertSigned(await post(url));
    });

    it('ends the prompt of a client that hangs up, and one that is open at shutdown', async () => {
      const hangUp = new AbortController();
      device.once('keypad', () => hangUp.abort());
      await assert.rejects(post(url, 'hello', hangUp.signal));
      device.once('keypad', () => stop());
      assert.equal((await post(url)).status, 'aborted');
    });
  });

  // Made on the simulator. With CCID_RECORD=1 it is made anew, on your reader and with your PIN.
  it('signs on a recording', async () => {
    const { device, record } = await fixture(`${import.meta.dirname}/sign.pcapng`);
    assertSigned(await post(await start({ devices: device && [device], record })));
    device?.assertUsedUp();
  });

  for (const program of ['server.js', 'cluster.js']) {
    it(`${program} serves several clients, and shuts down cleanly`, async () => {
      const options = { cwd: `${import.meta.dirname}/..`, env: { ...process.env, PORT: 0 } };
      const child = spawn(process.execPath, [program, '--simulate'], options);
      stop = () => child.kill('SIGKILL');
      const url = String(await once(child.stdout, 'data')).trim();
      await Promise.all(['a', 'b', 'c'].map(async (it) => assertSigned(await post(url, it), it)));
      const slow = connect(new URL(url).port, '127.0.0.1').on('error', () => {});
      slow.write('POST /sign HTTP/1.1\r\nhost: x\r\ncontent-length: 2\r\n\r\n.');
      await post(url);
      child.kill('SIGTERM');
      assert.deepEqual(await once(child, 'exit'), [0, null]);
    });
  }
});
