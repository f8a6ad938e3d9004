import { expect } from 'chai';
import path from 'node:path';
import { openReader } from '../../lib';
import { replay } from '../../lib/capture';

export const PROGRAMS = require('./0e3d3f4/programs.cjs').map((program) => ({
  ...program,
  file: path.join(__dirname, '0e3d3f4', `${program.name}.pcapng`),
}));

/** Runs a program on its recording, and resolves to the device. `optionsFor` changes the driver. */
export async function replayProgram({ file, run }, optionsFor = (device) => ({ device })) {
  const device = await replay(file, { onWarning: expect.fail });
  const common = optionsFor(device);
  const readers = [];
  const open = async (options) => {
    readers.push(await openReader({ ...options, ...common }));
    return readers.at(-1);
  };
  try {
    await run(open);
  } finally {
    for (const reader of readers) await reader.close();
  }
  return device;
}
