/** With udevd running, as nearly every user has it. */
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { attachReader, cleanUp, NOBODY, run, start, startUdev, waitFor } from './support';

/** Prints each reader's first answer, and how many worker threads there have been. */
const SERVICE = `
  let workers = 0;
  process.on('worker', () => workers++);
  require('./dist/lib').watchReaders()
    .on('readerError', (error) => console.log(error.code))
    .on('readerRemoved', () => console.log('removed'))
    .on('reader', async (reader) => {
      const { sw } = await (await reader.connect()).transmit('00a4040007a0000000790100');
      console.log(reader.info.name, sw.toString(16), workers);
    });`;

describe('with udev', () => {
  afterEach(cleanUp);

  it('follows a reader that comes and goes, with no worker thread', async () => {
    await startUdev();
    const { output } = start(process.execPath, ['-e', SERVICE]);
    const lines = (count) =>
      waitFor(`line ${count}`, () => output.stdout.split('\n').length > count);
    await lines(1);
    const reader = await attachReader();
    await lines(2);
    await reader.unplug();
    await lines(3);
    await reader.attach();
    await lines(4);
    expect(output.stdout.trim().split('\n')).to.deep.equal([
      'QEMU USB CCID 9000 0',
      'ACS ACR83U 9000 0',
      'removed',
      'ACS ACR83U 9000 0',
    ]);
  });

  it("lets another user in by the manual's rule, now and after a replugging", async () => {
    const { shell } = await startUdev();
    const reader = await attachReader();
    const command = 'node dist/tools/ccid/main.js send --reader 072f:90d2 00b0000001';
    const asUser = () =>
      run('setpriv', ['--reuid=nobody', '--regid=nogroup', '--init-groups', ...command.split(' ')]);
    expect((await asUser()).stderr).to.match(/ACCESS_DENIED/);

    const page = readFileSync('docs/deploying.md', 'utf8');
    const [, file, rule, commands] =
      /`(\/etc\/udev\/\S+)`.*?```text\n(.*?)```\s+```sh\n(.*?)```/s.exec(page);
    writeFileSync(file, rule);
    await shell(`USER=nobody\n${commands.replaceAll('sudo ', '')}udevadm settle`);
    expect(await asUser()).to.include({ stdout: '009000\n' });
    await reader.unplug();
    await reader.attach();
    await shell('udevadm settle');
    expect(statSync(reader.node).mode & 0o777).to.equal(0o660);
    expect(await asUser()).to.include({ stdout: '009000\n' });
    expect(await run('test', ['-r', reader.node], NOBODY)).to.include({ status: 1 });
  });
});
