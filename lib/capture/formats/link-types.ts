/** The link types that carry USB transfers, as tcpdump.org registers them. */
import { truncatedPayloads } from './refusals';
import type { ByteOrder, Urb } from './urb';
import { parseUsbmon, USBMON_LENGTH, USBMON_MMAPPED_LENGTH } from './usbmon';
import { parseUsbpcap, USBPCAP_LENGTH } from './usbpcap';

export const LinkType = { USB_LINUX: 189, USB_LINUX_MMAPPED: 220, USBPCAP: 249 } as const;

const HEADER_LENGTHS: Record<number, number | undefined> = {
  [LinkType.USB_LINUX]: USBMON_LENGTH,
  [LinkType.USB_LINUX_MMAPPED]: USBMON_MMAPPED_LENGTH,
  [LinkType.USBPCAP]: USBPCAP_LENGTH,
};

export function isUsb(linkType: number): boolean {
  return linkType in HEADER_LENGTHS;
}

export function parseUrb(
  linkType: number,
  order: ByteOrder,
  bytes: Buffer,
  packet: number,
): Urb | undefined {
  const headerLength = HEADER_LENGTHS[linkType];
  if (headerLength === undefined) return undefined;
  if (bytes.length < headerLength) throw truncatedPayloads(packet, bytes.length, headerLength);
  return linkType === LinkType.USBPCAP
    ? parseUsbpcap(bytes)
    : parseUsbmon(bytes, order, headerLength);
}
