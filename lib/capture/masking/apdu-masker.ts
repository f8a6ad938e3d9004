/** Masks the data of chosen APDUs, in whatever blocks, chains and ENVELOPEs it travels. */
import { EMPTY } from '../../bytes';
import { GET_RESPONSE, HEADER_LENGTH, SW_LENGTH } from '../../iso7816/apdu';
import { EDC_LENGTH } from '../../iso7816/t1-block';
import type { ApduParts } from '../../secrets/policy';
import { dataOffset, envelopeHeaderLength, isEnvelope } from '../../secrets/wrappers';
import { addMask, type MaskedBytes, slice } from '../formats/masked-bytes';
import { APDU_START } from '../traffic/apdu-assembler';
import type { DissectedCommand, DissectedReply, Dissected } from '../traffic/dissected';

/** Chooses by the start of a command, which has at least the header. */
export type Rule = (start: Buffer) => ApduParts | undefined;

const NO_RUN = { start: EMPTY, length: 0 };

/** Masks a block's checksum if anything in the block is masked: it would give one byte away. */
export function maskChecksum({ t1, abData }: Dissected, bits: number): void {
  if (t1 && abData.mask.some((mask) => mask & bits)) {
    addMask(abData, bits, abData.bytes.length - EDC_LENGTH[t1.edc]);
  }
}

/** Follows one slot. */
export class ApduMasker {
  readonly #bits: number;
  readonly #rule: Rule;
  /** The command that the ENVELOPEs so far have carried: its start, and how much of it has gone. */
  #enveloped = NO_RUN;
  /** The same before the latest ENVELOPE, which T=1 may send again. */
  #before = NO_RUN;
  #parts: ApduParts = {};
  #unsettled = false;

  constructor(bits: number, rule: Rule) {
    this.#bits = bits;
    this.#rule = rule;
  }

  /** What was chosen of the exchange under way. */
  get parts(): ApduParts {
    return this.#parts;
  }

  /** Whether the mask may yet be taken off a reply, whose end may turn out to be the status word. */
  get unsettled(): boolean {
    return this.#unsettled;
  }

  command(dissected: DissectedCommand): void {
    const { piece, pieces = [] } = dissected;
    if (!piece) return;
    if (piece.offset === 0 && !dissected.repeated) this.#before = this.#enveloped;
    const start = startOf(pieces);
    if (start.length < HEADER_LENGTH) return;

    let parts = this.#rule(start) ?? {};
    let from = parts.command ? dataOffset(start) : Infinity;
    if (isEnvelope(start)) {
      const inner = this.#unwrap(dissected, start, piece.offset + piece.bytes.length);
      from = Math.min(from, inner.from);
      parts = { command: from < Infinity, response: parts.response || inner.parts.response };
    } else {
      this.#enveloped = NO_RUN;
    }
    const stillFetching = start[1] === GET_RESPONSE && this.#parts.response;
    this.#parts = { command: parts.command, response: parts.response || stillFetching };
    this.#unsettled = false;
    addMask(piece, this.#bits, from - piece.offset);
    maskChecksum(dissected, this.#bits);
  }

  /** The response is chosen too, by something further into the command than its start. */
  chooseResponse(): void {
    this.#parts = { ...this.#parts, response: true };
  }

  reply(dissected: DissectedReply): void {
    const { piece, pieces = [], complete } = dissected;
    if (!piece || !this.#parts.response) return;
    // A status word alone is no secret, and needs no mask on its checksum.
    if (complete && piece.offset + piece.bytes.length <= SW_LENGTH) return;
    addMask(piece, this.#bits);
    maskChecksum(dissected, this.#bits);
    this.#unsettled = !complete;
    if (complete) unmaskEnd(pieces, SW_LENGTH, this.#bits);
  }

  /** Applies the rule to the command inside; `from` is an offset in this ENVELOPE. */
  #unwrap(
    dissected: DissectedCommand,
    start: Buffer,
    length: number,
  ): { from: number; parts: ApduParts } {
    const before = this.#before;
    let offset = dataOffset(start);
    if (before.length === 0) offset += envelopeHeaderLength(start, start.subarray(offset));
    const content = start.subarray(offset);
    const inner = Buffer.concat([before.start, content]).subarray(0, APDU_START);
    const parts = (inner.length >= HEADER_LENGTH ? this.#rule(inner) : undefined) ?? {};
    if (dissected.complete && !dissected.repeated) {
      const sent = before.length + length - offset;
      const isWhole =
        length <= offset || (inner[HEADER_LENGTH] !== 0 && sent > (inner[4] ?? 0) + 4);
      this.#enveloped = isWhole ? NO_RUN : { start: inner, length: sent };
    }
    const skipped = Math.max(dataOffset(inner) - before.length, 0);
    return { from: parts.command ? offset + skipped : Infinity, parts };
  }
}

export function startOf(pieces: readonly MaskedBytes[]): Buffer {
  const first = pieces.slice(0, APDU_START).map(({ bytes }) => bytes.subarray(0, APDU_START));
  return Buffer.concat(first).subarray(0, APDU_START);
}

function unmaskEnd(pieces: readonly MaskedBytes[], count: number, bits: number): void {
  for (const piece of pieces.slice(-count).reverse()) {
    const { mask } = slice(piece, Math.max(piece.bytes.length - count, 0));
    mask.forEach((old, i) => (mask[i] = old & ~bits));
    count -= mask.length;
  }
}
