import { rejectsCode } from '../../support/assertions';
import { decoded, pcap, pcapng, scratch, traffic, transfers } from '../support';

describe('a USB capture in a format that is not read', () => {
  const urbs = traffic(transfers(['0084000008', '9000']));
  const SOURCES = {
    186: 'FreeBSD',
    266: 'macOS',
    278: 'OpenVizsla',
    288: 'analyser',
    293: 'low speed',
    294: 'full speed',
    295: 'high speed',
  };

  for (const [linkType, source] of Object.entries(SOURCES)) {
    it(`is named as such: link type ${linkType}`, async () => {
      const message = new RegExp(
        `is a USB capture from .*${source}.*${linkType}.*not read.*tcpdump`,
      );
      for (const write of [pcap, pcapng])
        await rejectsCode(decoded(scratch(write(urbs, { linkType }))), 'NOT_USB_CAPTURE', message);
    });
  }

  it('is named beside a network interface too', async () => {
    const file = scratch(Buffer.concat([1, 266].map((linkType) => pcapng(urbs, { linkType }))));
    await rejectsCode(decoded(file), 'NOT_USB_CAPTURE', /USB capture from macOS/);
  });
});
