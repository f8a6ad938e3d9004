/** Captures that are sound as files but of no use, each with the way to make a better one. */
import { CcidError } from '../../errors';

const HOW_TO_CAPTURE =
  'On Linux run "modprobe usbmon" and "tcpdump -i usbmon0 -s 0 -w reader.pcap"; on Windows use ' +
  'Wireshark with USBPcap. Then plug the reader in and use the card.';

/** The other USB link types that tcpdump.org registers, by what writes them. */
const UNREAD_USB: Record<number, string | undefined> = {
  186: 'FreeBSD',
  266: 'macOS',
  278: 'an OpenVizsla analyser',
  288: 'a hardware analyser',
  293: 'a hardware analyser, at low speed',
  294: 'a hardware analyser, at full speed',
  295: 'a hardware analyser, at high speed',
};

const READ_TYPES = 'usbmon (189, 220) or USBPcap (249)';

export function notUsb(linkTypes: readonly number[]): CcidError {
  const usb = linkTypes.find((type) => UNREAD_USB[type]);
  const names = linkTypes.map((type) => (type === 1 ? '1 (Ethernet)' : type)).join(', ');
  const fault =
    usb === undefined
      ? `The capture has link type ${names}, not that of ${READ_TYPES}.`
      : `This is a USB capture from ${UNREAD_USB[usb] ?? ''} (link type ${usb}), a format that usb-ccid does not read. It needs ${READ_TYPES}.`;
  return new CcidError('NOT_USB_CAPTURE', `${fault} ${HOW_TO_CAPTURE}`);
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
