/** What users recorded with a release replays in every later one, with default options. */
import { expect } from 'chai';
import { readdirSync } from 'node:fs';
import path from 'node:path';
import { decoded } from '../capture/support';
import { PROGRAMS, replayProgram } from './support';

describe('recordings made by release 0e3d3f4', () => {
  it('each have their program', () => {
    const files = readdirSync(path.dirname(PROGRAMS[0].file)).filter((it) => it.endsWith('pcapng'));
    expect(files).to.have.members(PROGRAMS.map(({ file }) => path.basename(file)));
  });

  for (const program of PROGRAMS) {
    it(`${program.name} opens whole, and replays`, async () => {
      expect(await decoded(program.file, { onWarning: expect.fail })).to.have.length.above(5);
      const device = await replayProgram(program);
      expect(device.mode).to.equal('messages');
      device.assertUsedUp();
    });
  }
});
