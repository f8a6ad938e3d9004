import { expect } from 'chai';
import { QUIRK_TABLE, quirkOf } from '../../lib/discovery/quirk-table';
import { openReader } from '../../lib/index';
import { simulate, simulateCard } from '../../lib/simulator/index';
import { bytes, rejectsCode } from '../support/assertions';
import {
  CHALLENGE,
  descriptor,
  overriding,
  reply,
  scripted,
  sleep,
  useReaders,
} from '../support/readers';
import { sharedReaders } from '../support/shared';

describe('real readers on the simulator', () => {
  function identify(row) {
    const [vendorId, productId] = row.usbId.split(':').map((id) => parseInt(id, 16));
    const bcdDevice = parseInt(row.bcdDevice, 16) || 0;
    return {
      ids: { vendorId, productId, bcdDevice },
      traits: quirkOf({ idVendor: vendorId, idProduct: productId, bcdDevice }),
    };
  }
  const isBulk = (row) => row.interfaceProtocol === 0 && row.level !== 'character';

  it('all 748 bulk readers exchange APDUs in each protocol that they claim', async function () {
    const rows = sharedReaders(this).filter(isBulk);
    expect(rows).to.have.length(748);
    const data = Buffer.from(Array.from({ length: 200 }, (_, i) => i));
    for (const row of rows) {
      const { ids, traits } = identify(row);
      const fields = bytes(row.descriptor);
      // Where the table says that the descriptor lies, the simulated reader lies too.
      if (traits.slotFeatures?.[0]) fields.writeUInt32LE(traits.slotFeatures[0], 40);
      const model = {
        ...ids,
        descriptor: fields,
        level: traits.level,
        dataRates: row.dataRates,
        interfaceClass: row.interfaceClass,
        interrupt: row.endpoints > 2,
      };
      // T=0 cannot split a TPDU, so a small message limits the APDU.
      const length = Math.min(data.length, fields.readUInt32LE(44) - 15);
      for (const protocol of ['T=0', 'T=1'].filter((_, bit) => (fields[6] & 3 || 3) & (1 << bit))) {
        await using reader = await openReader({
          device: simulate(model, { card: simulateCard({ protocol }) }),
        });
        const use = async () => {
          const card = await reader.connect();
          await card.transmit(Buffer.of(0, 0xd6, 0, 0, length, ...data.subarray(0, length)));
          return [card.protocol, await card.transmit(Buffer.of(0, 0xb0, 0, 0, length))];
        };
        expect(await use().catch(String), `${row.id} ${protocol}`).to.deep.equal([
          protocol,
          { data: data.subarray(0, length), sw: 0x9000 },
        ]);
      }
    }
  }).timeout(120_000);

  it('the other 15 are refused by name, and every vendor-class one is known by id', async function () {
    const rows = sharedReaders(this);
    for (const row of rows.filter((each) => !isBulk(each))) {
      const device = simulate({
        descriptor: row.descriptor,
        interfaceProtocol: row.interfaceProtocol,
        level: 'tpdu',
      });
      await rejectsCode(
        openReader({ device }),
        'UNSUPPORTED_READER',
        row.interfaceProtocol ? /ICCD/ : /character level/,
      );
    }
    expect(
      rows.filter((row) => row.interfaceClass !== 0x0b && !identify(row).traits.ccid),
    ).to.deep.equal([]);
  });
});

describe('quirks', () => {
  const { open, connect } = useReaders();
  const model = (vendorId, productId, fields = {}, rest = {}) => ({
    descriptor: descriptor(fields),
    vendorId,
    productId,
    ...rest,
  });

  it('each name their evidence', () => {
    for (const quirk of QUIRK_TABLE)
      expect(quirk.evidence).to.match(/libccid|acsccid|GnuPG|OpenSC|manual/);
  });

  it('can be added by the caller, whose rows win', async () => {
    const quirks = [
      { vendorId: 0x058f, productIds: [0x9540], maxDataRate: 70_000, evidence: 'this test' },
    ];
    expect((await connect(model(0x058f, 0x9540))).card.bitRate).to.equal(125000);
    expect((await connect(model(0x058f, 0x9540), {}, { quirks })).card.bitRate).to.equal(62500);
  });

  it('apply by device release', async () => {
    for (const [bcdDevice, ifsd] of [
      [0x0515, '30'],
      [0x0516, 'fe'],
    ]) {
      expect(
        (await connect(model(0x04e6, 0xe001, {}, { bcdDevice }))).payloads(0x6f)[1].slice(6, 8),
      ).to.equal(ifsd);
    }
  });

  it('APG8201: whole APDUs, a packet at a time', async () => {
    const writes = [];
    const wrap = (device) =>
      overriding(device, {
        write: (endpoint, data) => (writes.push(data.length), device.write(endpoint, data)),
      });
    const { card } = await connect(
      model(0x072f, 0x8201, {}, { level: 'short-apdu' }),
      {},
      { wrap },
    );
    expect((await card.transmit('00d6000080' + 'ab'.repeat(128))).sw).to.equal(0x9000);
    expect(writes.slice(-3)).to.deep.equal([64, 64, 15]);
  });

  it('APG8201 firmware 029Z gets no parameters', async () => {
    const escape = () => '84000200003032395a';
    const wrap = scripted((m) => (m[0] === 0x6f ? [reply('80', '9000')] : undefined));
    const { payloads } = await connect(
      model(0x072f, 0x8205, { dwFeatures: 0x200b0 }, { escape }),
      {},
      { wrap },
    );
    expect(payloads(0x61)).to.deep.equal([]);
  });

  it('ACR122U: a bSeq one behind counts only after a long write', async () => {
    const behind = (m) =>
      m[11] === 0xd6
        ? [reply('80', '9000').replace('SS', Buffer.of(m[6] - 1).toString('hex'))]
        : undefined;
    const { card } = await connect(
      model(0x072f, 0x2200),
      { atr: '3b00' },
      { wrap: scripted(behind) },
    );
    expect((await card.transmit('00d6000040' + 'ab'.repeat(64))).sw).to.equal(0x9000);
    await rejectsCode(card.transmit('00d6000001ab', { timeoutMs: 20 }), 'OUTCOME_UNKNOWN');
  });

  it('ACR122U: a repeat of the last reply is not taken for that', async () => {
    const { device, card } = await connect(model(0x072f, 0x2200), { atr: '3b00' });
    await card.transmit(CHALLENGE);
    device.inject({ type: 'stale-reply', times: Infinity });
    expect((await card.transmit('00ee000040' + 'ab'.repeat(64))).sw).to.equal(0x6d00);
  });

  it('power-on: twice on the ACR39U, out of EMV mode on a Gemalto, after a power-off on a Kobil', async () => {
    for (const [ids, bError, expected] of [
      [[0x072f, 0xb100], 0xfe, '62 63 62'],
      [[0x08e6, 0x4433], 0xbb, '62 6b 62'],
      [[0x0d46, 0x301d], undefined, '63 62'],
    ]) {
      const { device, reader, sent } = await open(
        model(...ids, { bVoltageSupport: 1, bPINSupport: 0 }, { escape: () => '' }),
      );
      if (bError) device.inject({ type: 'slot-error', bError, on: 'IccPowerOn' });
      await reader.connect();
      expect(
        sent
          .map((m) => m[0].toString(16))
          .filter((type) => /6[23b]/.test(type))
          .join(' '),
      ).to.equal(expected);
    }
  });

  it('no PPS', async () => {
    const quirks = [{ vendorId: 0x1209, noPps: true, evidence: 'this test' }];
    const { card } = await connect(model(0x1209, 1), {}, { quirks });
    expect([card.bitRate, (await card.transmit(CHALLENGE)).sw]).to.deep.equal([10753, 0x9000]);
  });

  it('readers with an untrustworthy interrupt pipe are polled', async () => {
    for (const ids of [
      [0x04e6, 0xe003],
      [0x072f, 0x8206],
    ]) {
      const { device } = await open(model(...ids));
      await sleep(5);
      expect((await new Promise((resolve) => device.once('command', resolve)))[0]).to.equal(0x65);
    }
  });
});
