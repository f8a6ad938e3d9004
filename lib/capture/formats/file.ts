/** Streams the packets of a capture file, whose format is known by its content alone. */
import { type FileHandle, open } from 'node:fs/promises';
import { EMPTY, printable } from '../../bytes';
import { CcidError, messageOf } from '../../errors';
import { gunzip } from './gunzip';
import { Pcap } from './pcap';
import { Pcapng } from './pcapng';
import type { Container, Packet } from './urb';
import { UsbmonText } from './usbmon-text';

type Chunks = AsyncGenerator<Buffer, void>;

/** Small enough that a chunk's packets are dropped before the garbage collector takes them to last. */
const CHUNK_LENGTH = 64 * 1024;

/** Enough to find usbmon text below the headers and greeting of a mail. */
const SNIFF_LENGTH = 16 * 1024;

export class CaptureFile {
  /** Known once packets have been read. */
  isCompressed = false;
  readonly #path: string;
  readonly #warn: (message: string) => void;
  #container?: Container;
  #cut = false;

  constructor(path: string, warn: (message: string) => void) {
    this.#path = path;
    this.#warn = warn;
  }

  /** The format's version, if our recorder wrote it. Known once packets have been read. */
  get recordingFormat(): number | undefined {
    return this.#container?.recordingFormat;
  }

  /** The packets in file order, a batch at a time: a promise for each would cost more than it. */
  async *packets(): AsyncGenerator<Packet[], void> {
    const [start, chunks] = await this.#open();
    const container = (this.#container = await this.#recognise(start, chunks));
    let held: Buffer[] = [];
    let missing = 0;
    for await (const chunk of container instanceof UsbmonText ? terminated(chunks) : chunks) {
      held.push(chunk);
      if ((missing -= chunk.length) > 0) continue;
      let bytes = Buffer.concat(held);
      const batch: Packet[] = [];
      for (;;) {
        const length = container.measure(bytes) ?? bytes.length + 1;
        if ((missing = length - bytes.length) > 0) break;
        const packet = container.read(bytes.subarray(0, length));
        if (packet) batch.push(packet);
        bytes = bytes.subarray(length);
      }
      held = bytes.length > 0 ? [bytes] : [];
      yield batch;
    }
    container.end?.();
    if (this.#cut || held.length > 0) {
      this.#warn('The capture is cut short; it was read up to its last whole packet');
    }
  }

  async #open(): Promise<[start: Buffer, all: Chunks]> {
    let [start, chunks] = await peek(this.#read());
    this.isCompressed = start.toString('hex', 0, 2) === '1f8b';
    if (this.isCompressed) [start, chunks] = await peek(gunzip(chunks, () => (this.#cut = true)));
    // PowerShell and Notepad save text as UTF-16.
    const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[start.toString('hex', 0, 2)];
    return encoding ? peek(transcode(chunks, encoding)) : [start, chunks];
  }

  async #recognise(start: Buffer, chunks: Chunks): Promise<Container> {
    const container =
      Pcapng.recognise(start) ?? Pcap.recognise(start) ?? UsbmonText.recognise(start, this.#warn);
    if (container) return container;
    // Only a generator that has started runs its `finally`, which closes the file.
    await chunks.next();
    await chunks.return();
    const fault = start.length === 0 ? 'is empty' : 'is not pcap, pcapng or usbmon text';
    throw new CcidError(
      'INVALID_CAPTURE',
      `${printable(this.#path)} ${fault}. Save the capture as pcapng, plain or gzipped.`,
    );
  }

  /** Without a stream, which would stand still under some test runners' fake timers. */
  async *#read(): Chunks {
    let file: FileHandle | undefined;
    try {
      file = await open(this.#path);
      for (;;) {
        const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(CHUNK_LENGTH));
        if (bytesRead === 0) return;
        // A pipe gives a little at a time, which must not keep a whole chunk alive.
        yield bytesRead < CHUNK_LENGTH ? Buffer.from(buffer.subarray(0, bytesRead)) : buffer;
      }
    } catch (cause) {
      const reason = printable(messageOf(cause));
      throw new CcidError('FILE_ERROR', `Cannot read the capture: ${reason}`, { cause });
    } finally {
      await file?.close();
    }
  }
}

/** The start of a stream, and the stream with its start still in it. */
async function peek(chunks: Chunks): Promise<[start: Buffer, all: Chunks]> {
  let start = EMPTY;
  while (start.length < SNIFF_LENGTH) {
    const next = await chunks.next();
    if (next.done) break;
    start = Buffer.concat([start, next.value]);
  }
  async function* all(): Chunks {
    try {
      yield start;
      yield* chunks;
    } finally {
      await chunks.return();
    }
  }
  return [start, all()];
}

async function* transcode(chunks: Chunks, encoding: string): Chunks {
  const decoder = new TextDecoder(encoding);
  for await (const chunk of chunks) yield Buffer.from(decoder.decode(chunk, { stream: true }));
}

/** Text whose last line ends, whether or not it did in the file. */
async function* terminated(chunks: Chunks): Chunks {
  yield* chunks;
  yield Buffer.from('\n');
}
