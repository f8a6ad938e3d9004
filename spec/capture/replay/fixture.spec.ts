import { expect } from 'chai';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { spawnSync } from 'node:child_process';
import path from 'node:path';
import { openReader } from '../../../lib';
import { fixture } from '../../../lib/capture';
import { simulate } from '../../../lib/simulator';
import { send } from '../../../tools/captures/sessions';
import { rejectsCode } from '../../support/assertions';
import { dist } from '../../support/built';
import { apdusIn, ROOT, scratch, using } from '../support';

describe('fixture', () => {
  const original = process.env.CCID_RECORD;
  const wish = (value) => (process.env.CCID_RECORD = value);
  after(() => (original === undefined ? delete process.env.CCID_RECORD : wish(original)));

  it('records only when asked, and otherwise replays or fails', async () => {
    const file = path.join(scratch(), 'fixtures/a.pcapng');
    wish('');
    await rejectsCode(fixture(file), 'FILE_ERROR', /CCID_RECORD=missing/);

    wish('missing');
    const recording = await fixture(file, { mask: false, mode: 'apdus' });
    expect(recording).to.deep.equal({ record: { file, mask: false } });
    await using({ device: simulate(), ...recording }, (reader) => reader.connect());

    for (const value of ['missing', '0', '']) {
      wish(value);
      const replaying = await fixture(file, { mask: false, mode: 'apdus' });
      expect(replaying).to.have.all.keys('device');
      expect(replaying.device.mode).to.equal('apdus');
    }
    wish('1');
    expect(await fixture(file)).to.have.all.keys('record');
  });

  it('records every opening with the same options, and starts anew with others', async () => {
    const file = scratch();
    const READS = ['00b0000001', '00b0000002'];
    const read = (options, apdu) =>
      using({ device: simulate(), ...options }, async (reader) =>
        send(await reader.connect(), apdu),
      );
    for (const value of ['1', '1', '0']) {
      wish(value);
      const options = await fixture(file);
      expect([await read(options, READS[0]), await read(options, READS[1])]).to.deep.equal([
        '009000',
        '00009000',
      ]);
      options.device?.assertUsedUp();
      expect(await apdusIn(file)).to.deep.equal(READS);
    }
  });

  it('refuses to record two readers at once with the same options', async () => {
    const record = { file: scratch() };
    await using({ device: simulate(), record }, () =>
      rejectsCode(openReader({ device: simulate(), record }), 'INVALID_ARGUMENT', /Another reader/),
    );
  });

  it('refuses a wish that it does not know, a wrong option and a folder that cannot be made', async () => {
    wish('no');
    await rejectsCode(fixture(scratch()), 'INVALID_ARGUMENT', /CCID_RECORD must be one of/);
    wish('1');
    await rejectsCode(fixture(scratch(), { mod: 'apdus' }), 'INVALID_ARGUMENT', /mod/);
    await rejectsCode(fixture(path.join(scratch('a file'), 'b/c')), 'FILE_ERROR');
  });
});

describe('the walk-through in docs/testing.md', () => {
  /** A new project with the package, `ccid` and `mocha`. */
  function newProject() {
    const project = scratch();
    const write = (name, text, mode?) => {
      mkdirSync(path.dirname(path.join(project, name)), { recursive: true });
      writeFileSync(path.join(project, name), text, { mode });
    };
    const forward = (file) =>
      `module.exports = require(${JSON.stringify(path.join(dist(), file))});`;
    write('package.json', '{}');
    write('node_modules/usb-ccid/index.js', forward('lib'));
    write('node_modules/usb-ccid/capture.js', forward('lib/capture'));
    write('node_modules/.bin/ccid', `#!/usr/bin/env node\n${forward('tools/ccid/main')}`, 0o755);
    symlinkSync(
      path.join(ROOT, 'node_modules/.bin/mocha'),
      path.join(project, 'node_modules/.bin/mocha'),
    );
    const env = { PATH: `${project}/node_modules/.bin:${process.env.PATH}` };
    // npx would go to the registry for a command that it does not find.
    const run = (script) =>
      spawnSync('bash', ['-ec', script.replaceAll('npx ', '')], {
        cwd: project,
        env,
        encoding: 'utf8',
      });
    return { write, run };
  }

  it('leads to a passing test, and to the mismatch that it shows', function () {
    this.timeout(120_000);
    const page = readFileSync(path.join(ROOT, 'docs/testing.md'), 'utf8');
    const blocks = [...page.matchAll(/^( *)```\w+\n([^]*?)^ *```/gm)].map(([, indent, text]) =>
      text.replace(new RegExp(`^${indent}`, 'gm'), ''),
    );
    const [, test, , record, decode, mocha, mismatch] = blocks;
    const { write, run } = newProject();
    write('test/card.test.js', test);
    expect(run(record)).to.include({ status: 0 });
    expect(run(decode).stdout).to.include('SELECT');
    expect(run(mocha).stdout).to.include('1 passing').and.not.include('failing');

    write('test/card.test.js', test.replace('03 08', '03 09'));
    // The packet's number and bSeq move with every change in the driver's set-up.
    const steady = (text) => text.replace(/packet \d+|(?<=6f 0b( 00){4}) ../g, '');
    expect(steady(run(mocha).stdout)).to.include(steady(mismatch));
  });
});
