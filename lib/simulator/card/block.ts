/** T=1 blocks as the simulated card codes them: ISO/IEC 7816-3, section 11.3. */
import { EMPTY, xor } from '../../bytes';

export type Edc = 'LRC' | 'CRC';

/** The low bits of an S-block's PCB. */
export const Control = { RESYNCH: 0, IFS: 1, ABORT: 2, WTX: 3 } as const;

/** The low bits of an R-block's PCB. */
export const Complaint = { none: 0, edc: 1, other: 2 } as const;

export type Block =
  | { kind: 'I'; ns: number; more: boolean; inf: Buffer }
  | { kind: 'R'; nr: number; complaint: number }
  | { kind: 'S'; control: number; response: boolean; inf: Buffer };

export const PROLOGUE_LENGTH = 3;
export const MAX_IFS = 254;

/** x^16 + x^12 + x^5 + 1, for bits that travel least significant first. */
const POLYNOMIAL = 0x8408;

function epilogue(bytes: Buffer, edc: Edc): Buffer {
  if (edc === 'LRC') return Buffer.of(xor(bytes));
  let crc = 0xffff;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >> 1) ^ POLYNOMIAL : crc >> 1;
  }
  return Buffer.of(crc >> 8, crc & 0xff);
}

/** Appends the epilogue to a prologue and an information field. */
export function seal(prologue: Uint8Array, inf: Buffer, edc: Edc): Buffer {
  const body = Buffer.concat([prologue, inf]);
  return Buffer.concat([body, epilogue(body, edc)]);
}

function pcbOf(block: Block): number {
  switch (block.kind) {
    case 'I':
      return (block.ns << 6) | (block.more ? 0x20 : 0);
    case 'R':
      return 0x80 | (block.nr << 4) | block.complaint;
    case 'S':
      return 0xc0 | (block.response ? 0x20 : 0) | block.control;
  }
}

export function encodeBlock(block: Block, edc: Edc): Buffer {
  const inf = block.kind === 'R' ? EMPTY : block.inf;
  return seal(Uint8Array.of(0, pcbOf(block), inf.length), inf, edc);
}

/** The length that a block's own prologue announces. */
export function announcedLength(bytes: Buffer, edc: Edc): number {
  return PROLOGUE_LENGTH + (bytes[2] ?? 0) + (edc === 'LRC' ? 1 : 2);
}

/** The block, or the {@link Complaint} that an invalid one earns. */
export function decodeBlock(bytes: Buffer, edc: Edc): Block | number {
  if (bytes.length !== announcedLength(bytes, edc)) return Complaint.other;
  const end = PROLOGUE_LENGTH + bytes.readUInt8(2);
  if (!epilogue(bytes.subarray(0, end), edc).equals(bytes.subarray(end))) return Complaint.edc;
  if (bytes[0] !== 0) return Complaint.other;

  const pcb = bytes.readUInt8(1);
  const inf = bytes.subarray(PROLOGUE_LENGTH, end);
  const bit6 = (pcb & 0x20) !== 0;
  if ((pcb & 0x9f) === 0) return { kind: 'I', ns: pcb >> 6, more: bit6, inf };
  if ((pcb & 0xec) === 0x80 && (pcb & 3) !== 3 && inf.length === 0) {
    return { kind: 'R', nr: (pcb >> 4) & 1, complaint: pcb & 3 };
  }
  // IFS and WTX, the odd ones, carry one byte; RESYNCH and ABORT carry none.
  if ((pcb & 0xdc) === 0xc0 && inf.length === (pcb & 1)) {
    return { kind: 'S', control: pcb & 3, response: bit6, inf };
  }
  return Complaint.other;
}
