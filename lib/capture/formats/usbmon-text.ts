/** The text that usbmon gives in debugfs, with bus numbers (`1u`) or without (`1t`). */
import { DIRECTION_IN } from '../../usb/descriptors';
import type { ControlSetup } from '../../usb/device';
import { checkRecordLength, type Container, type Packet, UrbStatus } from './urb';
import { TRANSFER_TYPES } from './usbmon';

/** Not anchored, since such text is mostly found quoted in mail. */
const EVENT = /\b([\da-f]{1,16}) (\d{1,10}) ([SCE]) ([ZICB])([io]):(?:(\d+):)?(\d+):(\d+) (.+)/i;
const SETUP = /^s ([\da-f]{2}) ([\da-f]{2}) ([\da-f]{4}) ([\da-f]{4}) ([\da-f]{4})/i;
const LENGTH_AND_DATA = / (\d+)(?: =([\da-f ]*)| \D)?$/i;

/** In the order of {@link TRANSFER_TYPES}. */
const TYPE_LETTERS = 'ZICB';

/** The kernel counts microseconds, and starts again after 4096 seconds. */
const CLOCK_PERIOD = 4096e6;

const MAX_LINE_LENGTH = 1024 * 1024;
const [LF, CR] = [0x0a, 0x0d];

/** The most data that the kernel prints of a transfer. */
const DATA_MAX = 32;

const tidy = (bytes: Buffer): string => bytes.toString().replace(/\s+/g, ' ').trim();

export class UsbmonText implements Container {
  readonly #warn: (message: string) => void;
  #line = 0;
  #time = 0;
  #firstSkipped?: number;

  static recognise(start: Buffer, warn: (message: string) => void): UsbmonText | undefined {
    return EVENT.test(tidy(start)) ? new UsbmonText(warn) : undefined;
  }

  private constructor(warn: (message: string) => void) {
    this.#warn = warn;
  }

  measure(bytes: Buffer): number | undefined {
    const end = bytes.findIndex((byte) => byte === LF || byte === CR);
    if (end >= 0 && bytes[end] === LF) return end + 1;
    if (end >= 0 && end + 1 < bytes.length) return end + (bytes[end + 1] === LF ? 2 : 1);
    if (bytes.length > MAX_LINE_LENGTH) checkRecordLength(bytes.length, Infinity, this.#line);
    return undefined;
  }

  read(record: Buffer): Packet | undefined {
    this.#line++;
    const line = tidy(record);
    const packet = this.#parse(line);
    if (!packet && line !== '') this.#firstSkipped ??= this.#line;
    return packet;
  }

  end(): void {
    if (this.#firstSkipped === undefined) return;
    this.#warn(
      `Lines that are not whole usbmon events were skipped, from line ${this.#firstSkipped}`,
    );
  }

  #parse(line: string): Packet | undefined {
    const [, tag, stamp, event, type, direction, bus, address, endpoint, rest = ''] =
      EVENT.exec(line) ?? [];
    const [, length, words] = LENGTH_AND_DATA.exec(rest) ?? [];
    if (!tag || !type || !length) return undefined;
    const data = Buffer.from(words?.replaceAll(' ', '') ?? '', 'hex');
    // The kernel never prints less: the file was cut here, or the line was wrapped.
    if (words !== undefined && data.length < Math.min(Number(length), DATA_MAX)) return undefined;
    const setup = parseSetupWords(rest);
    const periods = Math.max(0, Math.round((this.#time - Number(stamp)) / CLOCK_PERIOD));
    this.#time = Number(stamp) + periods * CLOCK_PERIOD;
    return {
      packet: this.#line,
      time: this.#time,
      urb: {
        id: parseInt(tag.slice(-8), 16),
        completion: event?.toUpperCase() !== 'S',
        transferType: TRANSFER_TYPES[TYPE_LETTERS.indexOf(type.toUpperCase())] ?? 0,
        bus: Number(bus ?? 0),
        address: Number(address),
        endpoint: Number(endpoint) | (direction?.toLowerCase() === 'i' ? DIRECTION_IN : 0),
        status: setup ? UrbStatus.EINPROGRESS : parseInt(rest) || 0,
        setup,
        length: Number(length),
        data,
      },
    };
  }
}

function parseSetupWords(text: string): ControlSetup | undefined {
  const words = SETUP.exec(text);
  if (!words) return undefined;
  const field = (n: number): number => parseInt(words[n] ?? '', 16);
  return {
    bmRequestType: field(1),
    bRequest: field(2),
    wValue: field(3),
    wIndex: field(4),
    wLength: field(5),
  };
}
