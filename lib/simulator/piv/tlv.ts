/** As much of BER-TLV as a PIV card and its certificates need: tags of one byte, and two of length. */

export function tlv(tag: number, ...parts: (Buffer | string)[]): Buffer {
  const value = Buffer.concat(
    parts.map((it) => (typeof it === 'string' ? Buffer.from(it, 'hex') : it)),
  );
  const { length } = value;
  const lengthField =
    length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length];
  return Buffer.concat([Buffer.of(tag, ...lengthField), value]);
}

/** The values by tag, or nothing if the bytes are not a run of data objects. */
export function readTlvs(bytes: Buffer | undefined): Map<number, Buffer> | undefined {
  const values = new Map<number, Buffer>();
  for (let rest = bytes; rest?.length !== 0;) {
    const [tag, first] = rest ?? [];
    if (!rest || tag === undefined || first === undefined || first === 0x80 || first > 0x82)
      return undefined;
    const start = first > 0x80 ? 2 + (first & 0x7f) : 2;
    if (rest.length < start) return undefined;
    const end = start + (first > 0x80 ? rest.readUIntBE(2, start - 2) : first);
    if (rest.length < end) return undefined;
    values.set(tag, rest.subarray(start, end));
    rest = rest.subarray(end);
  }
  return values;
}

/** A DER INTEGER. */
export function integer(value: bigint): Buffer {
  const digits = value.toString(16);
  return tlv(
    0x02,
    digits.length % 2 === 1 ? `0${digits}` : /^[89a-f]/.test(digits) ? `00${digits}` : digits,
  );
}
