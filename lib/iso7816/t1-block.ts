/** The block frame of T=1: ISO/IEC 7816-3, section 11.3. */
import { EMPTY, xor } from '../bytes';
import { frequentLayout } from '../layout';

export type Edc = 'LRC' | 'CRC';

/** A sequence number: N(S) or N(R). */
export type Sequence = 0 | 1;

/** What an R-block says about the block before it. */
export const BlockError = { none: 0, edc: 1, other: 2 } as const;
export type BlockError = (typeof BlockError)[keyof typeof BlockError];

const CONTROLS = ['RESYNCH', 'IFS', 'ABORT', 'WTX'] as const;
export type Control = (typeof CONTROLS)[number];

export interface IBlock {
  kind: 'I';
  ns: Sequence;
  more: boolean;
  inf: Buffer;
}
export interface RBlock {
  kind: 'R';
  nr: Sequence;
  error: BlockError;
}
export interface SBlock {
  kind: 'S';
  control: Control;
  response: boolean;
  inf: Buffer;
}
export type Block = IBlock | RBlock | SBlock;

/** Bytes that are no block, with the error that an R-block should report. */
export interface InvalidBlock {
  kind: 'invalid';
  error: BlockError;
}

export const PROLOGUE_LENGTH = 3;
export const MAX_INF_LENGTH = 254;
export const EDC_LENGTH = { LRC: 1, CRC: 2 } as const;

const prologue = frequentLayout().uint8('NAD').uint8('PCB').uint8('LEN');

const BAD_EDC: InvalidBlock = { kind: 'invalid', error: BlockError.edc };
const MALFORMED: InvalidBlock = { kind: 'invalid', error: BlockError.other };

/** The CRC as readers and cards compute it: CCITT reflected, from FFFFh, with no final inversion. */
function crc(bytes: Buffer): number {
  let sum = 0xffff;
  for (const byte of bytes) {
    sum ^= byte;
    for (let bit = 0; bit < 8; bit++) sum = sum & 1 ? (sum >> 1) ^ 0x8408 : sum >> 1;
  }
  return sum;
}

function checksum(bytes: Buffer, edc: Edc): number {
  return edc === 'LRC' ? xor(bytes) : crc(bytes);
}

/** N(S) in an I-block's PCB, and N(R) in an R-block's. */
export const nsOf = (pcb: number): Sequence => (pcb & 0x40 ? 1 : 0);
export const nrOf = (pcb: number): Sequence => (pcb & 0x10 ? 1 : 0);

function pcbOf(block: Block): number {
  switch (block.kind) {
    case 'I':
      return (block.ns << 6) | (block.more ? 0x20 : 0);
    case 'R':
      return 0x80 | (block.nr << 4) | block.error;
    case 'S':
      return 0xc0 | (block.response ? 0x20 : 0) | CONTROLS.indexOf(block.control);
  }
}

/** Frames a block. NAD is always 00. */
export function encodeBlock(block: Block, edc: Edc): Buffer {
  const inf = block.kind === 'R' ? EMPTY : block.inf;
  const end = PROLOGUE_LENGTH + inf.length;
  const bytes = Buffer.allocUnsafe(end + EDC_LENGTH[edc]);
  bytes[0] = 0;
  bytes[1] = pcbOf(block);
  bytes[2] = inf.length;
  bytes.set(inf, PROLOGUE_LENGTH);
  bytes.writeUIntBE(checksum(bytes.subarray(0, end), edc), end, EDC_LENGTH[edc]);
  return bytes;
}

/** Checks length, checksum, NAD and the coding of PCB and INF (11.6.3.1). Never throws. */
export function decodeBlock(bytes: Buffer, edc: Edc): Block | InvalidBlock {
  const end = bytes.length - EDC_LENGTH[edc];
  if (end < PROLOGUE_LENGTH) return MALFORMED;
  const { NAD, PCB, LEN } = prologue.parse(bytes) as { NAD: number; PCB: number; LEN: number };
  if (LEN > MAX_INF_LENGTH || end !== PROLOGUE_LENGTH + LEN) return MALFORMED;
  if (bytes.readUIntBE(end, EDC_LENGTH[edc]) !== checksum(bytes.subarray(0, end), edc))
    return BAD_EDC;
  if (NAD !== 0) return MALFORMED;

  const inf = bytes.subarray(PROLOGUE_LENGTH, end);
  if ((PCB & 0x9f) === 0x00) return { kind: 'I', ns: nsOf(PCB), more: (PCB & 0x20) !== 0, inf };
  if ((PCB & 0xec) === 0x80 && (PCB & 3) !== 3 && LEN === 0) {
    return { kind: 'R', nr: nrOf(PCB), error: (PCB & 3) as BlockError };
  }
  const control = (PCB & 0xc0) === 0xc0 ? CONTROLS[PCB & 0x1f] : undefined;
  if (control === undefined || LEN !== (control === 'IFS' || control === 'WTX' ? 1 : 0))
    return MALFORMED;
  if (control === 'IFS' && (inf[0] === 0 || inf[0] === 0xff)) return MALFORMED;
  return { kind: 'S', control, response: (PCB & 0x20) !== 0, inf };
}
