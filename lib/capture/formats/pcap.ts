/** The classic pcap file: draft-ietf-opsawg-pcap. */
import { isUsb, parseUrb } from './link-types';
import { notUsb } from './refusals';
import { type ByteOrder, checkRecordLength, type Container, eitherOrder, type Packet } from './urb';

const FILE_HEADER_LENGTH = 24;
const RECORD_HEADER_LENGTH = 16;

/** By the magic number, as it lies in the file. */
const FLAVOURS: Record<string, [ByteOrder, ticksPerMicrosecond: number] | undefined> = {
  d4c3b2a1: ['little', 1],
  a1b2c3d4: ['big', 1],
  '4d3cb2a1': ['little', 1000],
  a1b23c4d: ['big', 1000],
};

const fileHeader = eitherOrder((parser) => parser.seek(20).uint32('linkType'));
const recordHeader = eitherOrder((parser) =>
  parser.uint32('seconds').uint32('ticks').uint32('capturedLength'),
);

interface RecordHeader {
  seconds: number;
  ticks: number;
  capturedLength: number;
}

export class Pcap implements Container {
  readonly #order: ByteOrder;
  readonly #ticksPerMicrosecond: number;
  #linkType?: number;
  #packets = 0;
  /** Of the record last measured, which is the next to be read. */
  #header: RecordHeader = { seconds: 0, ticks: 0, capturedLength: 0 };

  static recognise(start: Buffer): Pcap | undefined {
    const flavour = FLAVOURS[start.toString('hex', 0, 4)];
    return flavour && new Pcap(...flavour);
  }

  private constructor(order: ByteOrder, ticksPerMicrosecond: number) {
    this.#order = order;
    this.#ticksPerMicrosecond = ticksPerMicrosecond;
  }

  measure(bytes: Buffer): number | undefined {
    if (this.#linkType === undefined) return FILE_HEADER_LENGTH;
    if (bytes.length < RECORD_HEADER_LENGTH) return undefined;
    this.#header = recordHeader[this.#order].parse(bytes) as RecordHeader;
    return RECORD_HEADER_LENGTH + checkRecordLength(this.#header.capturedLength, 0, this.#packets);
  }

  read(record: Buffer): Packet | undefined {
    if (this.#linkType === undefined) {
      // The upper half of the field is about frame check sequences.
      const { linkType } = fileHeader[this.#order].parse(record) as { linkType: number };
      this.#linkType = linkType & 0xffff;
      if (!isUsb(this.#linkType)) throw notUsb([this.#linkType]);
      return undefined;
    }
    const { seconds, ticks } = this.#header;
    const packet = ++this.#packets;
    const time = seconds * 1e6 + Math.floor(ticks / this.#ticksPerMicrosecond);
    const data = record.subarray(RECORD_HEADER_LENGTH);
    const urb = parseUrb(this.#linkType, this.#order, data, packet);
    return urb && { packet, time, urb };
  }
}
