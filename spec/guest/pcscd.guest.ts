/** Other people's drivers use the simulator, which shows that it is not just our own opinion. */
import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import { model, plain, withTck } from '../simulator/support';
import {
  attachReader,
  cleanUp,
  NOBODY,
  run,
  startPcscd,
  startTcpdump,
  throughPcscd,
  waitFor,
} from './support';

const FIRMWARE = 0x4200081e;
const DISPLAY = 0x4200081f;
const READ_KEY = 0x42000820;
const VERIFY_PIN_DIRECT = 0x42330006;
const MODIFY_PIN_DIRECT = 0x42330007;

const VERIFY = `00 00 82 08 00 0804 02 01 0904 00 000000 0D000000 00200080 08 ${'FF'.repeat(8)}`;
const MODIFY = `00 00 82 08 00 00 08 0804 03 02 03 0904 000102 000000 15000000 00240080 10 ${'FF'.repeat(16)}`;

const counting = (length) =>
  plain(Buffer.from(Array.from({ length }, (_, i) => i)).toString('hex'));

/** Both need more than one T=1 block. */
const UPDATE = `00D60000FF${counting(255)}`;
const READ = '00B0000000';
const FILE = `${counting(255)}009000`;

const ofType = (messages, type) => messages.filter((message) => message.startsWith(type));
const payloads = (messages, type) => ofType(messages, type).map((message) => message.slice(20));

describe('pcscd with the simulator', () => {
  const readers = {};
  const CASES = ['acr83', 'acr83-tpdu'].flatMap((name) => ['T=0', 'T=1'].map((t) => [name, t]));

  before(async () => {
    for (const [name, protocol] of CASES) {
      const serial = `${name}/${protocol}`;
      readers[serial] = await attachReader({ model: name, card: { protocol }, serial });
    }
    readers['generic'] = await attachReader({
      // libccid takes a reader by its id; this is the Gemalto PC Twin's.
      model: { ...model({ pin: 0 }), vendorId: 0x08e6, productId: 0x3437 },
      card: { atr: withTck('3B 90 96 81 71 40 45 01') },
      serial: 'generic',
    });
    await startPcscd();
  });
  after(cleanUp);

  for (const [name, protocol] of CASES) {
    it(`exchanges APDUs with ${name} and a ${protocol} card through acsccid`, async () => {
      const serial = `${name}/${protocol}`;
      const answers = await throughPcscd(serial, [UPDATE, READ, '00200080', [FIRMWARE, '00']]);
      const version = name === 'acr83' ? '4600' : '4400';
      expect(answers).to.deep.equal(['9000', FILE, '63C3', `0000${version}0000`]);
      expect((await readers[serial].apdus()).slice(0, 2)).to.deep.equal([UPDATE, READ]);

      const commands = await readers[serial].commands();
      const transfers = payloads(commands, '6F');
      expect(transfers[0], 'PPS').to.match(/^FF1[01]96/);
      expect(payloads(commands, '61')[0], 'SetParameters').to.match(/^96/);
      const framed = name === 'acr83-tpdu' && protocol === 'T=1';
      expect(transfers.includes(UPDATE)).to.equal(!framed);
      expect(transfers.some((block) => block.startsWith('0020FE'))).to.equal(framed);
    });
  }

  it('fetches a T=0 answer with GET RESPONSE', async () => {
    const answers = await throughPcscd('acr83-tpdu/T=0', ['00A4000002 3F00', '00C0000006']);
    expect(answers).to.deep.equal(['6106', '6F0483023F009000']);
  });

  it("recovers from the T=1 card's faults", async () => {
    const reader = readers['acr83-tpdu/T=1'];
    await reader.apdus();
    await reader.inject(
      { type: 'damaged-block', direction: 'to-card', after: 1 },
      { type: 'damaged-block', direction: 'from-card', after: 4 },
      { type: 'wtx', multiplier: 3 },
    );
    expect(await throughPcscd('acr83-tpdu/T=1', [UPDATE, READ])).to.deep.equal(['9000', FILE]);
    expect(await reader.apdus()).to.deep.equal([UPDATE, READ]);
    const fromHost = payloads(await reader.commands(), '6F').join();
    expect(payloads(await reader.replies(), '80').join(), 'a complaint').to.match(/,00[89]100/);
    expect(fromHost, 'a complaint').to.match(/,00[89]100/);
    expect(fromHost, 'S(WTX response)').to.contain(',00E30103');
  });

  for (const protocol of ['T=0', 'T=1']) {
    it(`verifies and changes a PIN by Part 10 on a ${protocol} card`, async () => {
      const reader = readers[`acr83/${protocol}`];
      await reader.apdus();
      await reader.press('111111', 'enter', 'cancel', '123456', 'enter');
      await reader.press('123456', 'enter', '4321', 'enter', '4321', 'enter');
      const verify = [VERIFY_PIN_DIRECT, VERIFY];
      const commands = [verify, verify, verify, [MODIFY_PIN_DIRECT, MODIFY]];
      const answers = await throughPcscd(`acr83/${protocol}`, commands);
      expect(answers).to.deep.equal(['63C2', '6401', '9000', '9000']);
      expect(await reader.apdus()).to.deep.equal([
        plain('00200080 08 313131313131FFFF'),
        plain('00200080 08 313233343536FFFF'),
        plain('00240080 10 313233343536FFFF 34333231FFFFFFFF'),
      ]);
    });
  }

  it('shows text and reads keys', async () => {
    const reader = readers['acr83/T=1'];
    await reader.press('2468', 'enter');
    const answers = await throughPcscd('acr83/T=1', [
      [DISPLAY, Buffer.from('Hello').toString('hex')],
      [READ_KEY, '3C 10 00 0E 10 00'],
    ]);
    expect(answers).to.deep.equal(['0000', plain('0000 32 32343638')]);
    expect((await reader.lcd())[0]).to.equal('Hello           ');
  });

  it('chains extended APDUs to a CRC card in a generic TPDU reader through libccid', async () => {
    const update = `00D60000 0003E8 ${counting(1000)}`;
    const answers = await throughPcscd('generic', [update, '00B00000 0003E8']);
    expect(answers).to.deep.equal(['9000', `${counting(1000)}9000`]);
    const commands = await readers['generic'].commands();
    expect(payloads(commands, '61')[0], 'bmTCCKST1').to.match(/^9611/);
    expect(ofType(commands, '6F').length).to.be.above(1000 / 0x40);
  });
});

describe('the guest', () => {
  afterEach(cleanUp);

  it('takes 32 simulated readers at once', async () => {
    const readers = await Promise.all(Array.from({ length: 32 }, () => attachReader()));
    expect(new Set(readers.map(({ node }) => node)).size).to.equal(32);
  });

  it('sees a reader come and go, as root and as nobody, and captures it', async () => {
    const tcpdump = await startTcpdump('/tmp/usb.pcap');
    const reader = await attachReader({ serial: 'captured' });
    const listed = async () => (await run('lsusb', ['-d', '072f:90d2'], NOBODY)).status === 0;
    for (const leave of ['unplug', 'detach']) {
      expect(await listed()).to.equal(true);
      await reader[leave]();
      expect(await listed()).to.equal(false);
      await reader.attach();
    }
    const serial = Buffer.from('captured', 'utf16le');
    await waitFor('the capture', () => readFileSync('/tmp/usb.pcap').includes(serial));
    expect((await tcpdump.stop()).status).to.equal(0);
    const script = 'require("usb-ccid/simulator"); console.log(process.getuid())';
    expect((await run(process.execPath, ['-e', script], NOBODY)).stdout).to.equal('65534\n');
  });
});
