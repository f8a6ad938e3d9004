/**
 * Holds many short runs of bytes. A Buffer object weighs more than a whole CCID message, so a replay
 * keeps only a number for each, and makes a view when it needs one.
 */
import type { MaskedBytes } from '../formats/masked-bytes';

/** Slabs double from the one length to the other, since most captures are small. */
const FIRST_SLAB_LENGTH = 4096;
const SLAB_LENGTH = 1024 * 1024;
const PREFIX_LENGTH = 4;

export class ByteStore {
  readonly #slabs: MaskedBytes[] = [];
  /** How much of the last slab is taken. */
  #used = 0;

  /** Copies the bytes, and gives the number for `get`. */
  put(bytes: Buffer, mask?: Uint8Array): number {
    const length = PREFIX_LENGTH + bytes.length;
    const room = this.#slabs.at(-1)?.bytes.length ?? 0;
    if (this.#used + length > room) {
      // The masks are apart so that their pages, mostly never written, take no memory.
      const size = Math.max(length, FIRST_SLAB_LENGTH, Math.min(2 * room, SLAB_LENGTH));
      this.#slabs.push({ bytes: Buffer.alloc(size), mask: new Uint8Array(size) });
      this.#used = 0;
    }
    const slab = this.#slabs.at(-1) as MaskedBytes;
    const at = this.#used;
    this.#used += length;
    slab.bytes.writeUInt32LE(bytes.length, at);
    slab.bytes.set(bytes, at + PREFIX_LENGTH);
    if (mask?.some(Boolean)) slab.mask.set(mask, at + PREFIX_LENGTH);
    return (this.#slabs.length - 1) * SLAB_LENGTH + at;
  }

  /** A view: a mask that is added to it is kept. */
  get(place: number): MaskedBytes {
    const { bytes, mask } = this.#slabs[Math.floor(place / SLAB_LENGTH)] as MaskedBytes;
    const start = (place % SLAB_LENGTH) + PREFIX_LENGTH;
    const end = start + bytes.readUInt32LE(start - PREFIX_LENGTH);
    return { bytes: bytes.subarray(start, end), mask: mask.subarray(start, end) };
  }
}
