/** Under node:test's mock timers. The install tests do the same with each of the other runners. */
import { expect } from 'chai';
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mock } from 'node:test';
import { gzipSync } from 'node:zlib';
import { gunzip } from '../lib/capture/formats/gunzip';
import pcsclite from '../lib/pcsc/pcsclite';
import { simulate } from '../lib/simulator';
import { PROGRAMS, replayProgram } from './released/support';
import { rejectsCode } from './support/assertions';
import { dist } from './support/built';
import { CHALLENGE, PIV, useReaders } from './support/readers';

describe('with mock timers', () => {
  const { connect } = useReaders();
  beforeEach(() => mock.timers.enable());
  afterEach(() => mock.timers.reset());

  it('a cold reset and a time limit end by the real clock', async () => {
    const { card } = await connect();
    await card.reset({ cold: true });
    await rejectsCode(card.verifyPin({ ...PIV, timeoutMs: 20 }), 'OUTCOME_UNKNOWN');
  });

  it("a test can still move the simulated pad's time on", async () => {
    const { card, device } = await connect();
    const entry = card.verifyPin(PIV);
    await once(device, 'keypad');
    mock.timers.tick(60_000);
    expect(await entry).to.deep.equal({ status: 'timeout' });
  });

  it('removals are replayed', async () => {
    (await replayProgram(PROGRAMS.find(({ name }) => name === 'acr83-cards'))).assertUsedUp();
  });

  it('the drop-in reports its reader and card', async () => {
    const pcsc = pcsclite({ devices: [simulate()] });
    const [reader] = await once(pcsc, 'reader');
    const [{ atr }] = await once(reader, 'status');
    pcsc.close();
    await once(reader, 'end');
    expect(atr[0]).to.equal(0x3b);
  });
});

describe('the clock', () => {
  const { connect } = useReaders();

  it('refuses to start, with the remedy, where the real timers cannot be had', function () {
    this.timeout(60_000);
    const script = `
      const { mock } = require('node:test');
      mock.timers.enable();
      const open = () => require('./lib').openReader({ device: require('./lib/simulator').simulate() });
      open().catch(({ message }) => (console.log(message), mock.timers.reset(), open()))
        .then((reader) => reader.close()).then(() => console.log('works'));`;
    const { stdout } = spawnSync(process.execPath, ['-e', script], {
      cwd: dist(),
      encoding: 'utf8',
    });
    expect(stdout).to.match(/Import it at the top of the file.*\nworks\n/);
  });

  it("lets a caller's timer end a loop on the simulator", async () => {
    const { card } = await connect();
    const signal = AbortSignal.timeout(1);
    let sent = 0;
    while (!signal.aborted && ++sent < 100_000) await card.transmit(CHALLENGE);
    expect(sent).to.be.below(100_000);
  });
});

describe('gzip, where process.nextTick is fake', () => {
  async function unpack(packed) {
    const result = { length: 0, cut: false };
    async function* source() {
      yield packed;
    }
    // Which way to unpack is settled in the call itself.
    const fake = mock.method(process, 'nextTick', () => undefined);
    const chunks = gunzip(source(), () => (result.cut = true));
    fake.mock.restore();
    for await (const chunk of chunks) result.length += chunk.length;
    return result;
  }
  const mebibyte = gzipSync(Buffer.alloc(2 ** 20));

  it('keeps what a cut file holds, and says that it is cut', async () => {
    expect(await unpack(mebibyte)).to.deep.equal({ length: 2 ** 20, cut: false });
    expect(await unpack(mebibyte.subarray(0, -4))).to.deep.equal({ length: 2 ** 20, cut: true });
  });

  it('refuses more than 256 MiB, with the remedy', async () => {
    const packed = Buffer.concat(Array(257).fill(mebibyte));
    await rejectsCode(unpack(packed), 'INVALID_CAPTURE', /256 MiB.*Unpack it first/);
  });
});
