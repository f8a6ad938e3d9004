import { expect } from 'chai';
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, readFileSync, statSync } from 'node:fs';
import { openReader } from '../../../lib';
import { replay } from '../../../lib/capture';
import { simulate } from '../../../lib/simulator';
import { send } from '../../../tools/captures/sessions';
import { rejectsCode } from '../../support/assertions';
import { dist } from '../../support/built';
import { descriptor } from '../../support/readers';
import { needFile } from '../../support/shared';
import { apdusIn, decoded, recorded, replayed, scratch, using } from '../support';

const READ = '00b0000004';
const readOnce = async (reader) => send(await reader.connect(), READ);

/** Records 20 APDUs in another process, after `limits` in its shell and before `last`. */
function recordElsewhere(file, limits, last) {
  const program = `
    const { openReader } = require('./lib');
    const device = require('./lib/simulator').simulate();
    const onError = (error) => console.log(error.code);
    openReader({ device, record: { file: process.argv[1], onError } }).then(async (reader) => {
      const card = await reader.connect();
      let answered = 0;
      for (let i = 0; i < 20; i++) answered += (await card.transmit('${READ}')).sw === 0x9000;
      console.log(answered);
      ${last};
    });`;
  const node = [process.execPath, '-e', program, file];
  return spawnSync('bash', ['-c', `${limits}; exec "$@"`, '-', ...node], {
    cwd: dist(),
    encoding: 'utf8',
  });
}

describe('recording', () => {
  it('holds the descriptors as they are', async () => {
    const device = simulate('acr83', { serial: 'Nº 7' });
    const { descriptors } = await replay(await recorded(device, readOnce));
    expect(descriptors).to.deep.equal(device.descriptors);
  });

  it('is private to its owner, even where it replaces a longer, public file', async () => {
    const file = scratch('x'.repeat(100_000));
    chmodSync(file, 0o666);
    await using({ device: simulate(), record: file }, readOnce);
    expect(statSync(file).mode & 0o777).to.equal(0o600);
    expect(await apdusIn(file, { onWarning: expect.fail })).to.deep.equal([READ]);
  });

  it('leaves things as they were if the reader is busy', async () => {
    for (const file of [scratch('precious'), scratch()]) {
      const existed = existsSync(file);
      const device = simulate();
      await device.claim(0);
      await rejectsCode(openReader({ device, record: file }), 'READER_BUSY');
      expect(existsSync(file) && readFileSync(file, 'utf8')).to.equal(existed && 'precious');
    }
  });

  it('refuses a file that cannot be made, and wrong options', async () => {
    const open = (record) => openReader({ device: simulate(), record });
    await rejectsCode(open(`${scratch()}/x.pcapng`), 'FILE_ERROR', /ENOENT/);
    await rejectsCode(open({ file: scratch(), masks: false }), 'INVALID_ARGUMENT', /masks/);
    await rejectsCode(open({ file: scratch(), mask: 'no' }), 'INVALID_ARGUMENT', /mask must/);
    await rejectsCode(open(''), 'INVALID_ARGUMENT', /path/);
  });

  it('holds every transfer after a kill, and replays to a clean close', async function () {
    this.timeout(60_000);
    const file = scratch();
    expect(recordElsewhere(file, 'true', "process.kill(process.pid, 'SIGKILL')").signal).to.equal(
      'SIGKILL',
    );
    const device = await replayed(
      file,
      async (reader) => {
        const card = await reader.connect();
        for (let i = 0; i < 20; i++) await send(card, READ);
      },
      { onWarning: expect.fail },
    );
    device.assertUsedUp();
  });

  it('ends at a whole transfer when the file can grow no more, and the card carries on', async function () {
    this.timeout(60_000);
    const file = scratch();
    const { stdout } = recordElsewhere(file, "trap '' XFSZ; ulimit -f 6", 'await reader.close()');
    expect(stdout.trim().split('\n')).to.have.members(['FILE_ERROR', '20']);
    expect(await apdusIn(file, { onWarning: expect.fail })).to.have.length.within(1, 19);
  });

  it('reports a full disk as a warning of the process, unless told otherwise', async function () {
    const record = needFile(this, '/dev/full');
    const { emitWarning } = process;
    const warning = new Promise((resolve) => (process.emitWarning = resolve));
    try {
      expect(await using({ device: simulate(), record }, readOnce)).to.equal('000000009000');
      expect((await warning).message).to.match(/has stopped: ENOSPC/);
    } finally {
      process.emitWarning = emitWarning;
    }
  });

  it('holds failures, aborts and the unplugging', async () => {
    const file = await recorded(simulate({ descriptor: descriptor() }), async (reader, device) => {
      device.inject({ type: 'stall', endpoint: 'out' });
      await rejectsCode(reader.status(), 'USB_ERROR');
      await reader.status();
      device.unplug();
      await once(reader, 'close');
    });
    expect((await decoded(file)).map(({ summary }) => summary)).to.include.members([
      'bulk OUT stalled',
      'control request ABORT',
      'PC_to_RDR_Abort',
      'the reader was unplugged',
    ]);
  });
});
