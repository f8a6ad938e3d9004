/** nfc-pcsc as it is published, on simulated readers. */
import { expect } from 'chai';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import path from 'node:path';
import pcsclite from '../../../lib/pcsc/pcsclite';
import { simulate, simulateCard } from '../../../lib/simulator';
import { model } from '../../simulator/support';
import { bytes } from '../../support/assertions';
import { nfcOnDropIn } from './peers';
import { closeAll, queueOf } from './support';

/** A MIFARE Ultralight as an ACR122U presents it: PC/SC Part 3's ATR and pseudo-APDUs. */
function tag(uid) {
  const memory = Buffer.alloc(256);
  const application = (apdu) => {
    const [, ins, , block, length] = apdu;
    if (ins === 0xca) return `${uid} 9000`;
    if (ins === 0xb0) return `${memory.toString('hex', 4 * block, 4 * block + length)} 9000`;
    apdu.copy(memory, 4 * block, 5);
    return '9000';
  };
  return simulateCard({
    atr: '3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 03 00 00 00 00 68',
    application,
  });
}

const acr122 = (card, escape?) =>
  simulate(
    {
      ...model({ features: 0x204ba, pin: 0 }),
      manufacturer: 'ACS',
      product: 'ACR122U PICC Interface',
      escape,
    },
    { card },
  );

describe('nfc-pcsc on the drop-in', () => {
  let folder, library, nfc;

  before(function () {
    folder = nfcOnDropIn(this);
    library = require(path.join(folder, 'node_modules/nfc-pcsc'));
  });
  after(() => folder && rmSync(folder, { recursive: true }));
  afterEach(() => {
    nfc.close();
    closeAll();
  });

  async function open(device) {
    pcsclite.setDefaults({ devices: [device] });
    nfc = new library.NFC();
    const [reader] = await once(nfc, 'reader');
    return { reader, card: queueOf(reader, 'card'), off: queueOf(reader, 'card.off') };
  }

  it('reads the UID of a tag that is there, and writes and reads many blocks at once', async () => {
    const { reader, card } = await open(acr122(tag('04a1b2c3')));
    expect(await card()).to.include({ uid: '04a1b2c3', type: library.TAG_ISO_14443_3 });
    const data = Buffer.from(Array.from({ length: 64 }, (_, i) => i));
    await reader.write(4, data);
    expect(await reader.read(4, 64)).to.deep.equal(data);
  });

  it('sees each tag of a run of quick swaps go, and the next come', async () => {
    const device = acr122(tag('00'));
    const { card, off } = await open(device);
    await card();
    for (let n = 1; n < 6; n++) {
      device.remove();
      device.insert(tag(`0${n}`));
      expect([(await off()).uid, (await card()).uid]).to.deep.equal([`0${n - 1}`, `0${n}`]);
    }
  });

  it('knows an ACR122U by its name, and sets its buzzer with no tag there', async () => {
    const escapes = [];
    const { reader } = await open(acr122(null, (data) => escapes.push(data) && bytes('9000')));
    expect(reader.constructor.name).to.equal('ACR122Reader');
    await reader.connect(library.CONNECT_MODE_DIRECT);
    // Its own setBuzzerOutput sends just this, and prints it.
    expect(await reader.control(bytes('FF 00 52 00 00'), 2)).to.deep.equal(bytes('9000'));
    await reader.disconnect();
    expect(escapes).to.deep.equal([bytes('FF 00 52 00 00')]);
  });

  it('selects an application on a contact card, and ends when unplugged', async () => {
    const device = simulate('acr83', { card: simulateCard({ application: () => 'CAFE 9000' }) });
    const { reader, card } = await open(device);
    reader.aid = 'F222222222';
    expect((await card()).data).to.deep.equal(bytes('CAFE'));
    device.unplug();
    await once(reader, 'end');
    expect(nfc.readers).to.deep.equal({});
  });
});
