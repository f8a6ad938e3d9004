/** Captures of other people's firmware and tools, decoded and replayed. */
import { expect } from 'chai';
import { send } from '../../../tools/captures/sessions';
import { sharedFile } from '../../support/shared';
import { decoded, replayed, wireshark } from '../support';

const CAPTURES = [
  { name: 'gnuk-pcscd.pcap', vendorId: 0x234b },
  { name: 'canokey-pcscd.pcap', vendorId: 0x20a0 },
  { name: 'qemu-cac-opensc-sign.pcap', vendorId: 0x08e6 },
  { name: 'osmo-ccid-recording.pcapng', vendorId: 0x1d50 },
];

/** Gnuk refuses an extended APDU, in the replay as in the capture. */
const refusal = (error) => error.bError ?? Promise.reject(error);

for (const { name, vendorId } of CAPTURES) {
  describe(name, function () {
    this.timeout(60_000);
    let file;
    let entries;
    before(async function () {
      file = sharedFile(this, `captures/${name}`);
      entries = await decoded(file, { vendorId, mask: false });
    });

    it('decodes to whole messages, each of which tshark finds too', function () {
      expect(entries.filter(({ type }) => type === 'fragment')).to.deep.equal([]);
      const fields = ['-Tfields', '-eframe.number', '-eusbccid.bMessageType', '-eusbccid.bSeq'];
      const theirs = new Set(wireshark(this, 'tshark', '-r', file, ...fields).split('\n'));
      const short = entries.filter(({ dwLength }) => dwLength < 54);
      const ours = short.map(
        ({ packet, bMessageType, bSeq }) => `${packet}\t0x${bMessageType.toString(16)}\t${bSeq}`,
      );
      expect(ours).to.have.length.above(100);
      expect(ours.filter((row) => !theirs.has(row))).to.deep.equal([]);
    });

    it('replays every APDU, with default options', async () => {
      const answers = [];
      const device = await replayed(
        file,
        async (reader) => {
          let card;
          let cold = false;
          for (const { apdu, messageType } of entries) {
            if (messageType === 'PC_to_RDR_IccPowerOn') await card?.reset({ cold });
            if (/IccPower/.test(messageType)) cold = messageType.endsWith('Off');
            if (!apdu && messageType !== 'PC_to_RDR_IccPowerOn') continue;
            card ??= await reader.connect();
            expect(card.bitRate).not.to.equal(0);
            if (apdu)
              answers.push(await send(card, apdu.replaceAll('**', '00'), true).catch(refusal));
          }
        },
        { vendorId },
      );
      expect(answers)
        .to.have.length.above(50)
        .and.deep.equal(
          entries.flatMap(
            ({ response, bStatus, bError }, i) =>
              response ?? (entries[i - 1]?.apdu && bStatus >> 6 === 1 ? bError : []),
          ),
        );
      device.assertUsedUp();
    });
  });
}
