/** The packet header of USBPcap on Windows: USBPCAP_BUFFER_PACKET_HEADER, always little-endian. */
import { frequentLayout } from '../../layout';
import { TransferType } from '../../usb/descriptors';
import { parseSetup, SETUP_LENGTH } from '../../usb/setup';
import { type Urb, UrbStatus } from './urb';
import { TRANSFER_TYPES } from './usbmon';

export const USBPCAP_LENGTH = 27;

const PDO_TO_FDO = 0x01;
const SETUP_STAGE = 0;

/** By USBD_STATUS. */
const STATUSES: Record<number, number | undefined> = {
  0x0000_0000: UrbStatus.ok,
  0xc000_0004: UrbStatus.EPIPE,
  0xc000_0030: UrbStatus.EPIPE,
  0xc000_7000: UrbStatus.ENODEV,
  0xc001_0000: UrbStatus.ENOENT,
};

interface Header {
  headerLen: number;
  irpIdLow: number;
  irpIdHigh: number;
  status: number;
  info: number;
  bus: number;
  device: number;
  endpoint: number;
  transfer: number;
  dataLength: number;
}

const header = frequentLayout()
  .endianness('little')
  .uint16le('headerLen')
  .uint32le('irpIdLow')
  .uint32le('irpIdHigh')
  .uint32le('status')
  .seek(2)
  .uint8('info')
  .uint16le('bus')
  .uint16le('device')
  .uint8('endpoint')
  .uint8('transfer')
  .uint32le('dataLength');

/** Gives nothing for a request that is no transfer, such as a pipe's reset. */
export function parseUsbpcap(bytes: Buffer): Urb | undefined {
  const h = header.parse(bytes) as Header;
  const transferType = TRANSFER_TYPES[h.transfer];
  if (transferType === undefined) return undefined;
  const data = bytes.subarray(h.headerLen, h.headerLen + h.dataLength);
  const hasSetup =
    transferType === TransferType.control &&
    bytes[USBPCAP_LENGTH] === SETUP_STAGE &&
    data.length >= SETUP_LENGTH;
  const skipped = hasSetup ? SETUP_LENGTH : 0;
  return {
    id: h.irpIdLow ^ h.irpIdHigh,
    completion: (h.info & PDO_TO_FDO) !== 0,
    transferType,
    bus: h.bus,
    address: h.device,
    endpoint: h.endpoint,
    status: STATUSES[h.status] ?? UrbStatus.EPROTO,
    setup: hasSetup ? parseSetup(data) : undefined,
    length: h.dataLength - skipped,
    data: data.subarray(skipped),
  };
}
