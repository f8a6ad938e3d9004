/** Captures from a real kernel and other people's drivers. `npm run captures` keeps the files. */
import { expect } from 'chai';
import { mkdtempSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openReader } from '../../lib';
import { replay } from '../../lib/capture';
import { SESSIONS } from '../../tools/captures/sessions';
import { PCSCD_SESSIONS } from '../capture/pcscd-session';
import { attachReader, cleanUp, startPcscd, startTcpdump, throughPcscd, waitFor } from './support';

const QEMU = { vendorId: 0x08e6, productId: 0x4433 };
const DEVICES = '/sys/bus/usb/devices';

const folder = process.env.USB_CCID_CAPTURES ?? mkdtempSync(path.join(tmpdir(), 'captures-'));

function qemuReader() {
  const read = (name, file) => readFileSync(`${DEVICES}/${name}/${file}`, 'utf8').trim();
  const name = readdirSync(DEVICES).find(
    (it) => /^\d+-[\d.]+$/.test(it) && read(it, 'idProduct') === '4433',
  );
  return { bus: Number(read(name, 'busnum')), name };
}

/** Makes the kernel enumerate QEMU's reader again, by switching its port off and on. */
async function replugQemuReader() {
  const { bus, name } = qemuReader();
  const port = `${DEVICES}/${bus}-0:1.0/usb${bus}-port${name.split('-')[1]}/disable`;
  const isThere = () => readdirSync(DEVICES).includes(`${name}:1.0`);
  writeFileSync(port, '1');
  await waitFor('the reader to go', () => !isThere());
  writeFileSync(port, '0');
  await waitFor('the reader to come back', isThere);
}

describe('captures in the guest', () => {
  afterEach(cleanUp);

  it("records QEMU's reader through libusb, and replays it", async () => {
    const session = SESSIONS.find(({ stage }) => !stage);
    const file = path.join(folder, session.file);
    const real = await openReader({ ...QEMU, record: file });
    await session.run(real).finally(() => real.close());

    const device = await replay(file);
    const replayed = await openReader({ device });
    await session.run(replayed).finally(() => replayed.close());
    expect(device.mode).to.equal('messages');
    device.assertUsedUp();
  });

  for (const { file: name, reader: options, faults, keys, commands, check } of PCSCD_SESSIONS) {
    it(`replays tcpdump's capture of pcscd: ${name}`, async () => {
      const file = path.join(folder, name);
      // The simulated reader's bus is known only once it has been attached.
      const reader = options && (await attachReader(options));
      await reader?.unplug();
      const tcpdump = await startTcpdump(file, reader?.bus ?? qemuReader().bus);
      await (reader ? reader.attach() : replugQemuReader());
      await reader?.inject(...(faults ?? []));
      await reader?.press(...(keys ?? []));

      const pcscd = await startPcscd();
      await throughPcscd(reader ? 'ACR83' : 'Gemalto', commands);
      await pcscd.stop();
      // tcpdump leaves behind what it has not yet fetched from the kernel.
      await sleep(1000);
      await tcpdump.stop();
      await check(file);
    });
  }
});
