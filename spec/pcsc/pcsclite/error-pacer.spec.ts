import { once } from 'node:events';
import { expect } from 'chai';
import { sleep, useReaders } from '../../support/readers';
import { closeAll, start } from './support';

describe('a library that answers each error with a new factory', () => {
  const { open } = useReaders();
  afterEach(closeAll);

  for (const closesOld of [false, true]) {
    it(`${closesOld ? 'and closes the old one ' : ''}causes no storm, and gets the reader once it is free`, async () => {
      const { device, reader: holder } = await open();
      let factories = 0;
      const found = new Promise((resolve) => {
        (function make() {
          // Without a limit a storm would starve the test's own timers.
          if (++factories > 50) return;
          const pcsc = start({ devices: [device] }).on('reader', resolve);
          pcsc.on('error', () => (closesOld && pcsc.close(), make()));
        })();
      });
      await sleep(100);
      expect(factories).to.equal(2);
      await holder.close();
      expect((await found).name).to.include('ACR83');
    });
  }

  it('still hears of the error again, a second later', async () => {
    const { device } = await open();
    const first = start({ devices: [device] });
    await once(first, 'error');
    first.close();
    const [error] = await once(start({ devices: [device] }), 'error');
    expect(error.cause.code).to.equal('READER_BUSY');
  });
});
