/** Captures that are sound as files but of no use, each with the way to make a better one. */
import { CcidError } from '../../errors';

const HOW_TO_CAPTURE =
  'On Linux run "modprobe usbmon" and "tcpdump -i usbmon0 -s 0 -w reader.pcap"; on Windows use ' +
  'Wireshark with USBPcap. Then plug the reader in and use the card.';

export function notUsb(linkTypes: Iterable<number>): CcidError {
  const names = [...linkTypes].map((type) => (type === 1 ? '1 (Ethernet)' : type)).join(', ');
  return new CcidError(
    'NOT_USB_CAPTURE',
    `The capture has link type ${names}, not that of usbmon (189, 220) or USBPcap (249). ` +
      HOW_TO_CAPTURE,
  );
}

export function truncatedPayloads(packet: number, captured: number, length: number): CcidError {
  return new CcidError(
    'TRUNCATED_PAYLOADS',
    `Packet ${packet} holds only ${captured} of its ${length} bytes: the snapshot length was too ` +
      `small, or this is usbmon text, which keeps 32 bytes of a transfer. ${HOW_TO_CAPTURE}`,
  );
}

export function noCcidTraffic(): CcidError {
  return new CcidError(
    'NO_CCID_TRAFFIC',
    'The capture holds no CCID message: the reader was idle, or on a bus that was not captured. ' +
      HOW_TO_CAPTURE,
  );
}
