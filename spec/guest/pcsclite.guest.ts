/** The drop-in on a real USB stack, beside the module that it stands in for. */
import { expect } from 'chai';
import { copyFileSync } from 'node:fs';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { DROP_IN, nfcOnDropIn, peer } from '../pcsc/pcsclite/peers';
import { attachReader, cleanUp, start, startPcscd, waitFor } from './support';

const QEMU_ATR = '3b7a18000073667465206364313434';

/** Runs the tour on a module, doing what it asks for, and resolves to the lines that it printed. */
async function tour(module, reader) {
  const actions = {
    '? insert T=0': () => reader.insert({ protocol: 'T=0' }),
    '? insert T=1': () => reader.insert({ protocol: 'T=1' }),
    '? insert mute': () => reader.insert({ voltages: [] }),
    '? remove': () => reader.remove(),
    '? type 123456': () => reader.press('123456', 'enter'),
  };
  const script = path.join(__dirname, 'pcsclite/tour.cjs');
  const { child, done } = start(process.execPath, [script, module], { timeout: 120_000 });
  for await (const line of createInterface(child.stdout)) {
    await actions[line]?.();
    // Only the drop-in has to exit by itself: the real module's close can hang.
    if (line === 'done' && module !== DROP_IN) child.kill();
  }
  const { status, stdout, stderr } = await done;
  expect(stdout, `${module}\n${stdout}${stderr}`).to.match(/\ndone\n$/);
  if (module === DROP_IN) expect({ status, stderr }).to.deep.equal({ status: 0, stderr: '' });
  return stdout.trimEnd().split('\n');
}

describe('the pcsclite drop-in', () => {
  afterEach(cleanUp);

  it('gives the same events and answers as @pokusew/pcsclite with pcscd', async function () {
    this.timeout(300_000);
    const real = peer(this, '@pokusew/pcsclite');
    const reader = await attachReader({ card: null, serial: 'S1' });
    const pcscd = await startPcscd();
    const [theirName, ...theirs] = await tour(real, reader);
    const theirApdus = await reader.apdus();
    await pcscd.stop();
    const [ourName, ...ours] = await tour(DROP_IN, reader);

    expect(ours).to.deep.equal(theirs);
    expect(await reader.apdus()).to.deep.equal(theirApdus);
    expect(ours).to.include.members([
      'reader ACS ACR83U (S1) 00 00',
      `status 22 <${QEMU_ATR}>, was 0`,
      'transmit <00b0000004> 6 2: [null,<010203049000>] true',
      'status 60012 <>, was 50222',
    ]);
    // libccid names this reader from a list of its own, and we from its USB strings.
    const ending = (name) => name.slice(name.lastIndexOf('('));
    expect(ourName).to.equal(`reader QEMU USB CCID ${ending(theirName)}`);
  });

  it("runs nfc-pcsc, which reads QEMU's card, sees another come and go, and exits", async function () {
    const script = path.join(nfcOnDropIn(this), 'app.cjs');
    copyFileSync(path.join(__dirname, 'pcsclite/nfc-app.cjs'), script);
    const app = start(process.execPath, [script]);
    const said = (text) => waitFor(text, () => app.output.stdout.includes(text));

    await said('QEMU card');
    const reader = await attachReader({ card: null });
    await said('ACR83 reader');
    await reader.insert({ atr: '3B 00' });
    await said('ACR83 card');
    await reader.remove();
    await said('ACR83 card.off');
    await reader.unplug();
    await said('ACR83 end');
    const { status, stdout, stderr } = await app.stop('SIGINT');

    expect({ status, stderr }).to.deep.equal({ status: 0, stderr: '' });
    expect(
      stdout
        .replace(/ 6f\w+9000$/gm, ' FCI')
        .trimEnd()
        .split('\n'),
    ).to.deep.equal([
      'QEMU reader',
      `QEMU card ${QEMU_ATR} FCI`,
      'ACR83 reader',
      'ACR83 card 3b00 FCI',
      'ACR83 card.off',
      'ACR83 end',
      'QEMU end',
    ]);
  });
});
