import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { symlinkSync } from 'node:fs';
import { expect } from 'chai';
import { openReader } from '../../../lib';
import { simulate } from '../../../lib/simulator';
import { rejectsCode } from '../../support/assertions';
import { dist } from '../../support/built';
import { apdusIn, scratch, using } from '../support';

const read = async (reader, apdu) => (await reader.connect()).transmit(apdu);
const refused = (record) =>
  rejectsCode(
    openReader({ device: simulate(), record }),
    'FILE_ERROR',
    /Another reader is being recorded/,
  );

describe('a second recording to the same file', () => {
  it('is refused under any name, and the first stays whole', async () => {
    const [file, link] = [scratch(), scratch()];
    symlinkSync(file, link);
    await using({ device: simulate(), record: file }, async (reader) => {
      await read(reader, '00b0000001');
      await refused(file);
      await refused({ file: link });
      await read(reader, '00b0000002');
    });
    expect(await apdusIn(file)).to.deep.equal(['00b0000001', '00b0000002']);
  });

  it('is refused when both start at once, and is welcome after the first', async () => {
    const record = scratch();
    const [first] = await Promise.all([
      openReader({ device: simulate(), record }),
      refused(record),
    ]);
    await first.close();
    await using({ device: simulate(), record }, (reader) => read(reader, '00b0000003'));
    expect(await apdusIn(record)).to.deep.equal(['00b0000003']);
  });

  it('is refused in another process, until that is killed', async function () {
    this.timeout(60_000);
    const record = scratch();
    const program = `require('./lib')
      .openReader({ device: require('./lib/simulator').simulate(), record: process.argv[1] })
      .then(() => { console.log('open'); process.stdin.resume(); })`;
    const child = spawn(process.execPath, ['-e', program, record], { cwd: dist() });
    try {
      await once(child.stdout, 'data');
      await refused(record);
    } finally {
      child.kill('SIGKILL');
      await once(child, 'exit');
    }
    await using({ device: simulate(), record }, (reader) => read(reader, '00b0000004'));
    expect(await apdusIn(record)).to.deep.equal(['00b0000004']);
  });
});
