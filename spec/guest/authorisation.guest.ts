/** A reader that the kernel has not authorised, which is how USBGuard blocks one. */
import { writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { listReaders, openReader } from '../../lib/index';
import { rejectsCode } from '../support/assertions';
import { descriptor } from '../support/readers';
import { attachReader, ccid, cleanUp, NOBODY, waitFor } from './support';

describe('without authorisation', () => {
  const blocked = [];
  const block = (name) => {
    blocked.push(`/sys/bus/usb/devices/${name}/authorized`);
    writeFileSync(blocked.at(-1), '0');
    return blocked.at(-1);
  };
  const allow = () => blocked.splice(0).forEach((file) => writeFileSync(file, '1'));
  afterEach(async () => {
    allow();
    await waitFor("QEMU's reader", async () => (await listReaders({ vendorId: 0x08e6 })).length);
    await cleanUp();
  });

  it('the only reader is not found, and doctor says why', async () => {
    const [{ path }] = await listReaders();
    const file = block(path);
    await rejectsCode(openReader(), 'NO_READER', /ccid doctor/);
    const { status, stdout } = await ccid(['doctor'], NOBODY);
    expect(status).to.equal(1);
    expect(stdout)
      .to.match(/^problem +QEMU USB CCID \(08e6:4433, .* has not authorised it.*\n.*usbguard/m)
      .and.include(`echo 1 | sudo tee ${file}`)
      .and.not.include('cable');
  });

  it('doctor names a reader beside one that works', async () => {
    await attachReader();
    block((await listReaders({ vendorId: 0x072f }))[0].path);
    expect((await ccid(['doctor'])).stdout)
      .to.match(/^problem +ACR83U .* has not authorised it/m)
      .and.match(/^ok +QEMU/m);
  });

  it('doctor names a bus that hides the reader', async () => {
    const [{ path }] = await listReaders();
    block(`usb${parseInt(path)}`);
    expect((await ccid(['doctor'])).stdout).to.match(/^note .*or its hub.* has not authorised it/m);
  });

  it('an interface is not taken for unplugged, and opens once it is allowed', async () => {
    await attachReader({ model: { descriptor: descriptor(), productId: 9 } });
    const [info] = await listReaders({ productId: 9 });
    const file = block(`${info.path}:1.0`);
    await rejectsCode(openReader(info), 'ACCESS_DENIED', /not authorised.*ccid doctor/);
    expect((await ccid(['doctor'])).stdout).to.include(`echo 1 | sudo tee ${file}`);
    allow();
    await (await openReader(info)).close();
  });
});
