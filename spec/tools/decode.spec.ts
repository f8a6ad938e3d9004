import { expect } from 'chai';
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { simulate, simulateCard } from '../../lib/simulator';
import { ScriptWriter } from '../../tools/ccid/script-writer';
import { captured, decoded, ROOT, scratch, using } from '../capture/support';
import { dist } from '../support/built';
import { ccidHere } from '../support/ccid';
import { descriptor } from '../support/readers';
import { sharedFile } from '../support/shared';

function ccid(args, input?) {
  if (input === undefined) return ccidHere(args);
  const node = [`${dist()}/tools/ccid/main.js`, ...args];
  return spawnSync(process.execPath, node, { cwd: ROOT, input, encoding: 'utf8' });
}

describe('ccid decode', function () {
  this.timeout(60_000);
  const acr122u = (context) => sharedFile(context, 'captures/acr122u-felica-usbmon64.pcapng');

  it('prints each layer in words, with timings and without the PIN', async () => {
    const { stdout, stderr, status } = await ccid(['decode', captured('pcscd-acr83-t1.pcap')]);
    expect({ stderr, status }).to.deep.equal({ stderr: '', status: 0 });
    expect(stdout).to.match(/^Reader: 072f:90d2 ACR83U/);
    expect(stdout).to.match(
      /\d+ +\d+\.\d{6} < RDR_to_PC_DataBlock, ATR {2}\(bSeq \d+, after [\d.]+ ms\)/,
    );
    expect(stdout).to.match(/T=1 +I-block N\(S\)=1, more/);
    expect(stdout).to.match(/APDU +VERIFY\n +00 20 00 80 08( \*\*){8}\n/);
    expect(stdout).to.match(/status +6d00 instruction not supported/);
    expect(stdout).not.to.include('36 ff ff');
  });

  it('prints the entries as JSON, and a warning apart from them', async () => {
    const file = scratch(readFileSync(captured('acr83-card-removal.pcapng')).subarray(0, -9));
    const { stdout, stderr } = await ccid(['decode', '--json', '--reader', '072f:90d2', file]);
    const entries = stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    const withHex = (entry) =>
      entry.sw === undefined ? entry : { ...entry, sw: entry.response.slice(-4) };
    expect(entries).to.deep.equal((await decoded(file)).map(withHex));
    expect(entries.map(({ sw }) => sw)).to.include('9000');
    for (const { type, messageType } of entries) {
      expect(messageType !== undefined).to.equal(type === 'command' || type === 'reply');
    }
    expect(entries.map(({ type }) => type)).to.include('notification');
    expect(stderr).to.match(/^ccid: warning: .*cut short/);
  });

  it('makes comments of what must not be sent to a card, unless told to show PINs', async () => {
    const script = async (...more) =>
      (await ccid(['decode', '--apdus', ...more, captured('pcscd-acr83-pin.pcap')])).stdout;
    expect(await script())
      .to.match(/^# on the PIN pad: 0020008008\*+$/m)
      .and.match(/^# masked: 0020008008\*+$/m);
    expect(await script('--show-pins')).to.match(/^0020008008313233343536ffff$/m);
  });

  for (const [raw, count] of [
    [[], 28],
    [['--raw'], 54],
  ]) {
    it(`prints a script that ${['ccid send', ...raw].join(' ')} replays`, async function () {
      const script = (await ccid(['decode', '--apdus', ...raw, acr122u(this)])).stdout;
      const { stdout, status } = await ccid(['send', ...raw, '--replay', acr122u(this)], script);
      const lines = stdout.trim().split('\n');
      expect(status).to.equal(0);
      expect(lines).to.have.length(count);
      expect(lines[0]).to.equal(Buffer.from('ACR122U103').toString('hex'));
    });
  }

  describe('--apdus, on a reader with two slots', () => {
    const file = scratch();
    before(async () => {
      const device = simulate({ descriptor: descriptor({ bMaxSlotIndex: 1 }) });
      device.insert(simulateCard(), 1);
      await using({ device, record: file }, (first) =>
        using({ device, record: file, slot: 1 }, async (second) => {
          const [one, two] = [await first.connect(), await second.connect()];
          await one.reset();
          await one.transmit('00b0000001');
          await two.transmit('00b0000102');
          await one.reset();
          await two.transmit('00b0000202');
          await one.transmit('00b0000301');
        }),
      );
    });

    it('prints one slot with its resets, and names the other', async () => {
      const { stdout, stderr } = await ccid(['decode', '--apdus', file]);
      expect(stdout).to.equal('00b0000001\nreset\n00b0000301\n');
      expect(stderr).to.match(/for slot 0.*--slot 1/);
    });

    it('prints the slot that is chosen, or says that it has nothing', async () => {
      expect(await ccid(['decode', '--apdus', '--slot', '1', file])).to.include({
        stdout: '00b0000102\n00b0000202\n',
        stderr: '',
      });
      const script = new ScriptWriter({ slot: 2 });
      expect((await decoded(file)).flatMap((entry) => script.lines(entry))).to.deep.equal([]);
      expect(() => script.end(expect.fail)).to.throw('slot 2 has no APDUs. These have: 0, 1');
    });
  });

  it('names the fault in a file or a command line', async () => {
    expect(await ccid(['decode', 'package.json']))
      .to.include({ status: 1, stdout: '' })
      .and.property('stderr')
      .to.match(/INVALID_CAPTURE/);
    expect(await ccid(['decode', '--raw', 'package.json'])).to.include({ status: 2 });
  });
});
