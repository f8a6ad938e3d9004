/**
 * Made the recordings in this folder. Usage: node record.cjs BUILD FOLDER [qemu]
 *
 * BUILD is the dist folder of release 0e3d3f4. With `qemu` it runs in the USB test guest.
 */
const path = require('node:path');
const programs = require('./programs.cjs');

const [build, folder, qemu] = process.argv.slice(2);
const { openReader } = require(path.resolve(build, 'lib'));
const { simulate, simulateCard } = require(path.resolve(build, 'lib/simulator'));

async function main() {
  for (const { name, model, card = {}, run } of programs) {
    if (!model !== !!qemu) continue;
    const device = model && simulate(model, { card: card && simulateCard(card) });
    const record = { file: path.join(folder, `${name}.pcapng`) };
    const readers = [];
    const open = async (options) =>
      readers[readers.push(await openReader({ ...options, device, record })) - 1];
    await run(open, device, simulateCard);
    for (const reader of readers) await reader.close();
  }
}

void main();
