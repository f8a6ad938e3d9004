/** What every capture format comes down to: the submission and the completion of a transfer. */
import type { Parser } from 'binary-parser';
import { CcidError } from '../../errors';
import { frequentLayout } from '../../layout';
import type { ControlSetup } from '../../usb/device';
import type { PacketNotes } from './comments';

/** How a transfer ended, as Linux reports it. USBPcap's codes are translated. */
export const UrbStatus = {
  ok: 0,
  ENOENT: -2,
  ENODEV: -19,
  EPIPE: -32,
  EPROTO: -71,
  ECONNRESET: -104,
  ESHUTDOWN: -108,
  EINPROGRESS: -115,
} as const;

/** One event in the life of a USB request block. */
export interface Urb {
  /** Pairs a completion with its submission. */
  id: number;
  completion: boolean;
  /** A `TransferType`. */
  transferType: number;
  bus: number;
  address: number;
  /** bEndpointAddress: the number and the direction. */
  endpoint: number;
  status: number;
  setup?: ControlSetup;
  /** The bytes asked for or moved. */
  length: number;
  /** The bytes captured. */
  data: Buffer;
}

/** Where in a capture something is. */
export interface Place {
  /** Counted from 1, as in Wireshark; in usbmon text, the line. */
  packet: number;
  /** In microseconds. */
  time: number;
}

export interface Packet extends Place, PacketNotes {
  urb: Urb;
}

/** A file format: a run of records, some of which are packets. */
export interface Container {
  /** The format's version, if the file says that our recorder wrote it. */
  readonly recordingFormat?: number;
  /** The length of the record that starts `bytes`, as soon as that can be told. */
  measure(bytes: Buffer): number | undefined;
  read(record: Buffer): Packet | undefined;
  /** Called at the end of the file, to throw if nothing in it was USB. */
  end?(): void;
}

/** Far above any transfer that usbmon or USBPcap captures whole, and far below our memory budget. */
const MAX_RECORD_LENGTH = 16 * 1024 * 1024;

export function checkRecordLength(length: number, minimum: number, packetsBefore: number): number {
  if (length >= minimum && length <= MAX_RECORD_LENGTH) return length;
  throw damaged(`a record claims a length of ${length} bytes`, packetsBefore);
}

export function damaged(fault: string, packetsBefore: number): CcidError {
  return new CcidError(
    'INVALID_CAPTURE',
    `The capture is damaged after packet ${packetsBefore}: ${fault}. ` +
      'Copy it again in binary mode, or repair it with pcapfix.',
  );
}

/** A layout in both byte orders, since capture files are written in that of their host. */
export function eitherOrder(layout: (parser: Parser) => Parser): Record<ByteOrder, Parser> {
  return {
    little: layout(frequentLayout().endianness('little')),
    big: layout(frequentLayout().endianness('big')),
  };
}
export type ByteOrder = 'little' | 'big';
