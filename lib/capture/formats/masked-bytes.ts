/** Bytes that remember which of them must not be shown and which need not match. */

export const Mask = {
  /** A secret: never printed, never recorded. */
  secret: 1,
  /** Matches anything in a replay. */
  wildcard: 2,
  /** Masked when it was recorded, so the value is only a filler. */
  erased: 3,
} as const;

export interface MaskedBytes {
  readonly bytes: Buffer;
  /** The {@link Mask} bits of each byte. */
  readonly mask: Uint8Array;
}

/** From `start` up to, but not including, `end`. */
export type Range = readonly [start: number, end: number];

/** A copy of `bytes`, which may lie in a far larger buffer that should not be kept alive. */
export function toMaskedBytes(bytes: Uint8Array, erased: readonly Range[] = []): MaskedBytes {
  const both = Buffer.allocUnsafe(2 * bytes.length);
  both.set(bytes);
  const mask = both.subarray(bytes.length).fill(0);
  for (const [start, end] of erased) mask.subarray(start, end).fill(Mask.erased);
  return { bytes: both.subarray(0, bytes.length), mask };
}

/** A view: a mask added to it shows in the whole. */
export function slice({ bytes, mask }: MaskedBytes, start: number, end?: number): MaskedBytes {
  return { bytes: bytes.subarray(start, end), mask: mask.subarray(start, end) };
}

export function join(parts: readonly MaskedBytes[]): MaskedBytes {
  if (parts.length === 1 && parts[0]) return parts[0];
  return {
    bytes: Buffer.concat(parts.map((part) => part.bytes)),
    mask: Buffer.concat(parts.map((part) => part.mask)),
  };
}

export function addMask({ mask }: MaskedBytes, bits: number, start = 0): void {
  for (let i = Math.max(start, 0); i < mask.length; i++) mask[i] = (mask[i] ?? 0) | bits;
}

export function secretRanges({ mask }: MaskedBytes): Range[] {
  const ranges: [number, number][] = [];
  mask.forEach((bits, i) => {
    if (!(bits & Mask.secret)) return;
    const last = ranges.at(-1);
    if (last?.[1] === i) last[1]++;
    else ranges.push([i, i + 1]);
  });
  return ranges;
}

/** Hex, with `**` for each secret byte. */
export function show(data: MaskedBytes): string {
  let text = '';
  let at = 0;
  for (const [start, end] of secretRanges(data)) {
    text += data.bytes.toString('hex', at, start) + '**'.repeat(end - start);
    at = end;
  }
  return text + data.bytes.toString('hex', at);
}

/** The offset of the first byte that differs and is not free, or that only one of them has. */
export function firstDifference(expected: MaskedBytes, actual: Buffer): number | undefined {
  const common = Math.min(expected.bytes.length, actual.length);
  for (let i = 0; i < common; i++) {
    if (expected.bytes[i] !== actual[i] && !((expected.mask[i] ?? 0) & Mask.wildcard)) return i;
  }
  return expected.bytes.length === actual.length ? undefined : common;
}
