/** Bytes that remember which of them must not be shown and which need not match. */

export const Mark = {
  /** A secret: never printed, never recorded. */
  secret: 1,
  /** Matches anything in a replay. */
  free: 2,
  /** Masked when it was recorded, so the value is only a filler. */
  erased: 3,
} as const;

export interface Marked {
  readonly bytes: Buffer;
  /** The {@link Mark} bits of each byte. */
  readonly marks: Uint8Array;
}

/** From `start` up to, but not including, `end`. */
export type Range = readonly [start: number, end: number];

/** A copy of `bytes`, which may lie in a far larger buffer that should not be kept alive. */
export function marked(bytes: Uint8Array, erased: readonly Range[] = []): Marked {
  const both = Buffer.allocUnsafe(2 * bytes.length);
  both.set(bytes);
  const marks = both.subarray(bytes.length).fill(0);
  for (const [start, end] of erased) marks.subarray(start, end).fill(Mark.erased);
  return { bytes: both.subarray(0, bytes.length), marks };
}

/** A view: marks set on it show in the whole. */
export function slice({ bytes, marks }: Marked, start: number, end?: number): Marked {
  return { bytes: bytes.subarray(start, end), marks: marks.subarray(start, end) };
}

export function join(parts: readonly Marked[]): Marked {
  if (parts.length === 1 && parts[0]) return parts[0];
  return {
    bytes: Buffer.concat(parts.map((part) => part.bytes)),
    marks: Buffer.concat(parts.map((part) => part.marks)),
  };
}

export function mark({ marks }: Marked, bits: number, start = 0): void {
  for (let i = Math.max(start, 0); i < marks.length; i++) marks[i] = (marks[i] ?? 0) | bits;
}

export function secretRanges({ marks }: Marked): Range[] {
  const ranges: [number, number][] = [];
  marks.forEach((bits, i) => {
    if (!(bits & Mark.secret)) return;
    const last = ranges.at(-1);
    if (last?.[1] === i) last[1]++;
    else ranges.push([i, i + 1]);
  });
  return ranges;
}

/** Hex, with `**` for each secret byte. */
export function show(data: Marked): string {
  let text = '';
  let at = 0;
  for (const [start, end] of secretRanges(data)) {
    text += data.bytes.toString('hex', at, start) + '**'.repeat(end - start);
    at = end;
  }
  return text + data.bytes.toString('hex', at);
}

/** The offset of the first byte that differs and is not free, or that only one of them has. */
export function firstDifference(expected: Marked, actual: Buffer): number | undefined {
  const common = Math.min(expected.bytes.length, actual.length);
  for (let i = 0; i < common; i++) {
    if (expected.bytes[i] !== actual[i] && !((expected.marks[i] ?? 0) & Mark.free)) return i;
  }
  return expected.bytes.length === actual.length ? undefined : common;
}
