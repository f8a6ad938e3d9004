/** The pcapng file: draft-ietf-opsawg-pcapng. */
import { EMPTY } from '../../bytes';
import {
  encodePacketComments,
  type PacketNotes,
  parsePacketComments,
  parseVersionComments,
  VERSION_COMMENT,
} from './comments';
import { isUsb, LinkType, parseUrb } from './link-types';
import { notUsb } from './refusals';
import {
  type ByteOrder,
  checkRecordLength,
  type Container,
  damaged,
  eitherOrder,
  type Packet,
  type Urb,
} from './urb';
import { encodeUsbmon } from './usbmon';

const BlockType = { section: 0x0a0d0d0a, interface: 1, simplePacket: 3, packet: 6 } as const;
const Option = { comment: 1, if_name: 2, shb_userappl: 4, if_tsresol: 9 } as const;

/** The bytes of each block's body that come before its data and options. */
const FIXED_LENGTHS: Record<number, number | undefined> = {
  [BlockType.section]: 16,
  [BlockType.interface]: 8,
  [BlockType.simplePacket]: 4,
  [BlockType.packet]: 20,
};

/** Block Type and Block Total Length before the body, and the length again after it. */
const FRAME_LENGTH = 12;
const BODY_OFFSET = 8;
const PACKET_DATA_OFFSET = 28;
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const MAX_INTERFACES = 4096;

const optionHeader = eitherOrder((parser) => parser.uint16('type').uint16('length'));
const interfaceHeader = eitherOrder((parser) => parser.seek(BODY_OFFSET).uint16('linkType'));
const packetHeader = eitherOrder((parser) =>
  parser
    .seek(BODY_OFFSET)
    .uint32('interfaceId')
    .uint32('high')
    .uint32('low')
    .uint32('capturedLength'),
);

type Tagged = Record<'type' | 'length', number>;
type PacketHeader = Record<'interfaceId' | 'high' | 'low' | 'capturedLength', number>;

interface CaptureInterface {
  linkType: number;
  name: string;
  ticksPerMicrosecond: number;
}

const padded = (length: number): number => 4 * Math.ceil(length / 4);

export class Pcapng implements Container {
  recordingFormat?: number;
  readonly #linkTypes = new Set<number>();
  #order: ByteOrder = 'little';
  #interfaces: CaptureInterface[] = [];
  #hasAllBuses = false;
  #packets = 0;
  #time = 0;

  static recognise(start: Buffer): Pcapng | undefined {
    const isSection = start.length >= 4 && start.readUInt32LE() === BlockType.section;
    return isSection ? new Pcapng() : undefined;
  }

  measure(bytes: Buffer): number | undefined {
    if (bytes.length < FRAME_LENGTH) return undefined;
    if (bytes.readUInt32LE() === BlockType.section) this.#order = this.#orderOf(bytes);
    const minimum = FRAME_LENGTH + (FIXED_LENGTHS[this.#word(bytes, 0)] ?? 0);
    return checkRecordLength(this.#word(bytes, 4), minimum, this.#packets);
  }

  read(block: Buffer): Packet | undefined {
    if (this.#word(block, block.length - 4) !== block.length) {
      throw damaged('the two lengths of a block differ', this.#packets);
    }
    const type = this.#word(block, 0);
    if (type === BlockType.packet) return this.#readPacket(block);
    const rest = block.subarray(BODY_OFFSET + (FIXED_LENGTHS[type] ?? 0), -4);
    if (type === BlockType.simplePacket) {
      return this.#packet(this.#interface(0), rest.subarray(0, this.#word(block, BODY_OFFSET)));
    }
    if (type === BlockType.section) this.#readSection(rest);
    if (type === BlockType.interface) this.#readInterface(block, rest);
    return undefined;
  }

  end(): void {
    const linkTypes = [...this.#linkTypes];
    if (linkTypes.length > 0 && !linkTypes.some(isUsb)) throw notUsb(linkTypes);
  }

  #orderOf(section: Buffer): ByteOrder {
    if (section.readUInt32LE(8) === BYTE_ORDER_MAGIC) return 'little';
    if (section.readUInt32BE(8) === BYTE_ORDER_MAGIC) return 'big';
    throw damaged('a section header has no byte-order magic', this.#packets);
  }

  #readSection(options: Buffer): void {
    this.#interfaces = [];
    this.#hasAllBuses = false;
    this.recordingFormat = parseVersionComments(this.#comments(options));
  }

  #readInterface(block: Buffer, options: Buffer): void {
    if (this.#interfaces.length === MAX_INTERFACES) {
      throw damaged(`it describes more than ${MAX_INTERFACES} interfaces`, this.#packets);
    }
    const { linkType } = interfaceHeader[this.#order].parse(block) as { linkType: number };
    const name = this.#options(options, Option.if_name)[0]?.toString('latin1', 0, 16) ?? '';
    const resolution = this.#options(options, Option.if_tsresol)[0]?.[0] ?? 6;
    const ticksPerSecond = resolution & 0x80 ? 2 ** (resolution & 0x7f) : 10 ** resolution;
    this.#interfaces.push({ linkType, name, ticksPerMicrosecond: ticksPerSecond / 1e6 });
    this.#linkTypes.add(linkType);
    this.#hasAllBuses ||= name === 'usbmon0';
  }

  #readPacket(block: Buffer): Packet | undefined {
    const header = packetHeader[this.#order].parse(block) as PacketHeader;
    const { high, low, capturedLength } = header;
    const end = PACKET_DATA_OFFSET + capturedLength;
    if (end > block.length - 4) {
      throw damaged(`a packet claims a length of ${capturedLength} bytes`, this.#packets);
    }
    const source = this.#interface(header.interfaceId);
    const ticks = source.ticksPerMicrosecond;
    this.#time = Math.round(high * (2 ** 32 / ticks) + low / ticks);
    const packet = this.#packet(source, block.subarray(PACKET_DATA_OFFSET, end));
    if (packet && padded(end) < block.length - 4) {
      Object.assign(packet, parsePacketComments(this.#comments(block.subarray(padded(end), -4))));
    }
    return packet;
  }

  #packet(source: CaptureInterface, data: Buffer): Packet | undefined {
    const packet = ++this.#packets;
    // usbmon0 sees every bus, so a capture of all interfaces holds each transfer twice.
    if (this.#hasAllBuses && /^usbmon[1-9]/.test(source.name)) return undefined;
    const urb = parseUrb(source.linkType, this.#order, data, packet);
    return urb && { packet, time: this.#time, urb };
  }

  #interface(id: number): CaptureInterface {
    const found = this.#interfaces[id];
    if (found) return found;
    throw damaged(`a packet is from interface ${id}, which is not described`, this.#packets);
  }

  #comments(options: Buffer): string[] {
    return this.#options(options, Option.comment).map(String);
  }

  #options(bytes: Buffer, code: number): Buffer[] {
    const values: Buffer[] = [];
    for (let at = 0; at + 4 <= bytes.length;) {
      const { type, length } = optionHeader[this.#order].parse(bytes.subarray(at)) as Tagged;
      if (type === code) values.push(bytes.subarray(at + 4, at + 4 + length));
      at += 4 + padded(length);
    }
    return values;
  }

  #word(bytes: Buffer, at: number): number {
    return this.#order === 'little' ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);
  }
}

/** A recording's section header and its one interface. */
export function encodeFileHeader(): Buffer {
  const [version, unknownLength, noSnapLength] = [1, 0xffff_ffff, 0];
  return Buffer.concat([
    encodeBlock(
      BlockType.section,
      [BYTE_ORDER_MAGIC, version, unknownLength, unknownLength],
      EMPTY,
      [Option.comment, VERSION_COMMENT],
      [Option.shb_userappl, 'usb-ccid'],
    ),
    encodeBlock(BlockType.interface, [LinkType.USB_LINUX_MMAPPED, noSnapLength], EMPTY),
  ]);
}

/** An Enhanced Packet Block. `time` is in microseconds. */
export function encodePacket(urb: Urb, time: number, notes: PacketNotes = {}): Buffer {
  const data = encodeUsbmon(urb, time);
  const words = [0, Math.floor(time / 2 ** 32), time % 2 ** 32, data.length, data.length];
  const comments = encodePacketComments(notes).map((text): [number, string] => [
    Option.comment,
    text,
  ]);
  return encodeBlock(BlockType.packet, words, data, ...comments);
}

function encodeBlock(
  type: number,
  words: number[],
  data: Buffer,
  ...options: [code: number, ascii: string][]
): Buffer {
  const endOfOptions = options.length > 0 ? 4 : 0;
  const optionsLength = options.reduce((sum, [, text]) => sum + 4 + padded(text.length), 0);
  const block = Buffer.alloc(
    FRAME_LENGTH + 4 * words.length + padded(data.length) + optionsLength + endOfOptions,
  );
  let at = [type, block.length, ...words].reduce((i, value) => block.writeUInt32LE(value, i), 0);
  at += padded(data.copy(block, at));
  for (const [code, text] of options) {
    at = block.writeUInt16LE(text.length, block.writeUInt16LE(code, at));
    at += padded(block.write(text, at));
  }
  block.writeUInt32LE(block.length, block.length - 4);
  return block;
}
