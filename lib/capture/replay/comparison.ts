/** Whether the driver's command is a recorded one, in all that is not the driver's to choose. */
import { CommandType, HEADER_LENGTH } from '../../ccid/messages';
import { HEADER_LENGTH as APDU_HEADER_LENGTH } from '../../iso7816/apdu';
import { encodeBlock, nrOf, nsOf, PROLOGUE_LENGTH } from '../../iso7816/t1-block';
import {
  firstDifference,
  join,
  type MaskedBytes,
  slice,
  toMaskedBytes,
} from '../formats/masked-bytes';
import type { DissectedCommand } from '../traffic/dissected';
import { Offset } from '../traffic/events';
import { PinOperation, prologueOf, templateOf } from '../traffic/secure-command';

/** In a Secure's abData: the time limit and formats, wPINMaxExtraDigit, and the rest that no pad adapts. */
const CALLERS_FIELDS = {
  [PinOperation.verify]: { limits: 5, others: [0, 1, 2, 3, 4, 9, 10] },
  [PinOperation.modify]: { limits: 7, others: [0, 1, 2, 3, 4, 5, 6, 9, 12, 13] },
};

/** The offset of the first byte that differs, bSeq, bBWI and T=1's sequence numbers aside. */
export function messageDifference(
  expected: MaskedBytes,
  actual: DissectedCommand,
): number | undefined {
  const bytes = inTermsOf(expected, actual);
  const first = firstDifference(expected, bytes);
  if (first === undefined || first < Offset.dwLength || first >= Offset.bSlot) return first;
  // dwLength is pointed at only if nothing else differs.
  const later = firstDifference(slice(expected, Offset.bSlot), bytes.subarray(Offset.bSlot));
  return later === undefined ? first : Offset.bSlot + later;
}

/** Whether two Secure messages are the same PIN entry, however each was adapted to the pad. */
export function isSamePinEntry(expected: MaskedBytes, { frame }: DissectedCommand): boolean {
  const [theirs, ours] = [callersPart(expected), callersPart(frame)];
  return !!theirs && !!ours && firstDifference(theirs, ours.bytes) === undefined;
}

/** The prologue of the T=1 block that a message is, or that a PIN pad is to make of it. */
export function prologueIn(frame: MaskedBytes): Buffer | undefined {
  const abData = slice(frame, HEADER_LENGTH);
  if (frame.bytes[0] !== CommandType.Secure) return abData.bytes.subarray(0, PROLOGUE_LENGTH);
  const prologue = prologueOf(abData)?.bytes;
  // Where the driver does not run T=1, it leaves LEN zero.
  return prologue?.[2] ? prologue : undefined;
}

/** The driver's command, with its own choices replaced by the recorded ones. */
function inTermsOf(expected: MaskedBytes, { frame, message, t1 }: DissectedCommand): Buffer {
  const copy = toMaskedBytes(frame.bytes);
  const adopt = (at: number): void => void (copy.bytes[at] = expected.bytes[at] ?? 0);
  adopt(Offset.bSeq);
  if (message.bBWI !== undefined) adopt(Offset.bBWI);
  if (message.bMessageType === CommandType.Secure) {
    const recorded = prologueOf(slice(expected, HEADER_LENGTH));
    if (recorded) prologueOf(slice(copy, HEADER_LENGTH))?.bytes.set(recorded.bytes);
  }
  const pcb = expected.bytes[HEADER_LENGTH + 1] ?? 0;
  if (t1?.block.kind === 'I')
    copy.bytes.set(encodeBlock({ ...t1.block, ns: nsOf(pcb) }, t1.edc), HEADER_LENGTH);
  if (t1?.block.kind === 'R')
    copy.bytes.set(encodeBlock({ ...t1.block, nr: nrOf(pcb) }, t1.edc), HEADER_LENGTH);
  return copy.bytes;
}

function callersPart(frame: MaskedBytes): MaskedBytes | undefined {
  const abData = slice(frame, HEADER_LENGTH);
  const template = frame.bytes[0] === CommandType.Secure ? templateOf(abData) : undefined;
  if (!template) return undefined;
  const { bytes } = abData;
  const { limits, others } =
    CALLERS_FIELDS[bytes[0] === PinOperation.verify ? PinOperation.verify : PinOperation.modify];
  // Some pads want the limits swapped, and some a zero Lc after a bare header.
  const fewestDigits = Math.min(...bytes.subarray(limits, limits + 2));
  const hasZeroLc = template.bytes.length === APDU_HEADER_LENGTH + 1 && template.bytes.at(-1) === 0;
  return join([
    slice(frame, Offset.bSlot, Offset.bSeq),
    toMaskedBytes(Buffer.of(fewestDigits, ...others.map((at) => bytes.readUInt8(at)))),
    hasZeroLc ? slice(template, 0, -1) : template,
  ]);
}
