/** Linux ends a transfer with ESHUTDOWN both when the reader leaves and when a program lets go of it. */
import { expect } from 'chai';
import { once } from 'node:events';
import { simulate } from '../../../lib/simulator';
import { sharedFile } from '../../support/shared';
import {
  BULK,
  CONTROL,
  decoded,
  INTERRUPT,
  pcap,
  recorded,
  replayed,
  scratch,
  urbsOf,
} from '../support';

const [ENODEV, ETIME, EPROTO, EILSEQ, ESHUTDOWN] = [-19, -62, -71, -84, -108];

describe('an unplugging in a capture', () => {
  let session;
  before(async () => {
    const urbs = await urbsOf(await recorded(simulate('acr83'), (reader) => reader.connect()));
    session = urbs.slice(0, urbs.findLastIndex((urb) => urb.transferType === BULK) + 1);
  });

  /** The end of a read, so many milliseconds after the session. */
  const ends = (status, ms = 0, transferType = INTERRUPT) => ({
    ...session.findLast((urb) => urb.transferType === transferType),
    completion: true,
    status,
    length: 0,
    data: Buffer.alloc(0),
    time: session.at(-1).time + 1000 * ms,
  });
  const capture = (...urbs) => scratch(pcap([...session, ...urbs]));
  const typesIn = async (file) =>
    (await decoded(file)).map(({ type }) => type).filter((type) => /removal|failure/.test(type));

  it('is not claimed when pcscd exits', async function () {
    const file = sharedFile(this, 'captures/qemu-cac-opensc-sign.pcap');
    expect(await typesIn(file)).to.deep.equal([]);
  });

  it('is not claimed for ESHUTDOWN alone, on either pipe', async () => {
    const file = capture(ends(ESHUTDOWN), ends(ESHUTDOWN, 0, BULK));
    expect(await typesIn(file)).to.deep.equal([]);
  });

  it('is not claimed after a fault that is long past, or that the reader survived', async () => {
    for (const rest of [[ends(ESHUTDOWN, 5000)], [ends(0, 1), ends(ESHUTDOWN, 2)]])
      expect(await typesIn(capture(ends(EPROTO), ...rest))).to.deep.equal(['failure']);
  });

  it('is reported for ENODEV, and for ESHUTDOWN once the reader has stopped answering', async () => {
    expect(await typesIn(capture(ends(ENODEV)))).to.deep.equal(['removal']);
    for (const status of [EPROTO, EILSEQ, ETIME]) {
      const file = capture(ends(status), ends(ESHUTDOWN, 200));
      expect(await typesIn(file)).to.deep.equal(['failure', 'removal']);
    }
  });

  it('is reported and replayed for ESHUTDOWN after a hub on its bus has lost a device', async () => {
    const portChange = (bus) => {
      const urb = { ...ends(0), id: 999, bus, address: 1, endpoint: 0, transferType: CONTROL };
      const setup = { bmRequestType: 0x23, bRequest: 1, wValue: 16, wIndex: 1, wLength: 0 };
      return [{ ...urb, completion: false, setup }, urb];
    };
    expect(await typesIn(capture(...portChange(2), ends(ESHUTDOWN, 1)))).to.deep.equal([]);
    const file = capture(...portChange(1), ends(ESHUTDOWN, 1));
    expect(await typesIn(file)).to.deep.equal(['removal']);
    await replayed(file, (reader) => Promise.all([once(reader, 'removed'), reader.connect()]), {
      mode: 'messages',
    });
  });

  it('is replayed', async () => {
    await replayed(
      capture(ends(EPROTO), ends(ESHUTDOWN, 1)),
      (reader) => Promise.all([once(reader, 'removed'), reader.connect()]),
      { mode: 'messages' },
    );
  });
});
