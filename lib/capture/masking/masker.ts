/**
 * Finds the secrets in the messages of one interface. Whatever cannot be understood is taken for a
 * secret, and what can be read in two ways is masked in both.
 */
import { CommandType, HEADER_LENGTH, ReplyType } from '../../ccid/messages';
import { HEADER_LENGTH as APDU_HEADER_LENGTH, isWellFormed } from '../../iso7816/apdu';
import { carriesPin, isPinInstruction } from '../../iso7816/secrets';
import { decodeBlock, encodeBlock, PROLOGUE_LENGTH } from '../../iso7816/t1-block';
import { join, Mark, mark, type Marked, secretRanges, slice } from '../formats/masked-bytes';
import type { CommandStep, ReplyStep, Step } from '../traffic/dissected';
import { Conversation } from '../traffic/dissector';
import { announcedLength, type Direction, isWhole } from '../traffic/message-assembler';
import { templateOf } from '../traffic/secure-command';
import {
  type ApduHeader,
  ApduMarker,
  type ApduParts,
  dataOffset,
  headerOf,
  markChecksum,
} from './apdu-masker';
import { PinFinder, pinOffset } from './pin-finder';

/** Chooses data to mask besides PINs. It gets only the header, since the rest may be yet to come. */
export type MaskHook = (header: ApduHeader) => ApduParts | undefined;

/** The replies of ACS pads to "read key" and "get key", by code, with the offset of their digits. */
const KEY_REPLIES: Record<number, number | undefined> = { 0x86: 6, 0x8a: 5 };

const ASTERISK = 0x2a;
/** A replay hands keypad digits to the application, which has a right to expect digits. */
const DIGIT_ZERO = 0x30;

const T0_HEADER_LENGTH = APDU_HEADER_LENGTH + 1;

interface Slot {
  marker: ApduMarker;
  pins: PinFinder;
  /** How much is still to come of a command that no APDU piece accounts for; `Infinity` if unknown. */
  owed: number;
}

export class Masker {
  readonly #conversation = new Conversation();
  readonly #slots = new Map<number, Slot>();
  readonly #hook?: MaskHook;
  #hookMaskedResponse = false;

  constructor(hook?: MaskHook) {
    this.#hook = hook;
  }

  /** Whether the marks of the latest replies may still change. */
  get unsettled(): boolean {
    return this.#hookMaskedResponse && [...this.#slots.values()].some((s) => s.marker.unsettled);
  }

  /** Marks the secrets in `frame`, and tells what it means if it is a whole message. */
  follow(frame: Marked, direction: Direction): Step | undefined {
    if (!isWhole(frame.bytes, direction)) {
      hide(frame, announcedLength(frame.bytes, direction) === undefined ? 0 : HEADER_LENGTH);
      return undefined;
    }
    const step = this.#conversation[direction](frame);
    // A reader that pads its replies may pad them with what was last in its buffer.
    hide(frame, HEADER_LENGTH + step.message.dwLength);
    if (step.direction === 'command') this.#command(step);
    else this.#reply(step);
    markChecksum(step, Mark.secret);
    return step;
  }

  #command(step: CommandStep): void {
    const { abData, message } = step;
    if (message.bMessageType === CommandType.XfrBlock && !step.role) this.#transfer(step);
    if (message.bMessageType === CommandType.Escape) hide(abData, pinOffset(abData.bytes));
    if (message.bMessageType === CommandType.Secure) {
      // The pad fills in one PIN; the template may hold another, such as a PUK.
      const template = templateOf(abData);
      hide(template ?? abData, template ? dataOffset(template.bytes) : 0);
    }
  }

  #transfer(step: CommandStep): void {
    const { abData, t1, piece, pieces = [] } = step;
    const slot = this.#slot(step);
    slot.marker.command(step);
    this.#hookMaskedResponse ||= slot.marker.parts.response === true;

    if (t1?.block.kind === 'invalid') hide(abData, PROLOGUE_LENGTH);
    // `00 20 LEN ...` starts a chained I-block as well as a VERIFY.
    if (t1 && !step.surelyT1) hideIfPinCommand(abData);
    if (!t1 && abData.bytes[2] === abData.bytes.length - PROLOGUE_LENGTH - 1) {
      hideIfPinCommand(slice(abData, PROLOGUE_LENGTH), slice(abData, PROLOGUE_LENGTH, -1));
    }
    if (!piece) return;

    hide(piece, slot.pins.secretFrom(step) - piece.offset);
    // A chain that was broken off unseen must not hide a PIN command that comes after it.
    if (piece.offset > 0) hideIfPinCommand(piece);
    if (step.headless || (slot.owed > 0 && !t1)) hide(piece);
    else if (step.complete && !isWellFormed(join(pieces).bytes)) {
      hide(piece, t1 || piece.offset > 0 ? 0 : PROLOGUE_LENGTH);
    }
    // At character level a T=0 header travels alone, and its data in messages of its own.
    const isLoneHeader = !t1 && step.complete && piece.bytes.length === T0_HEADER_LENGTH;
    if (slot.owed > 0) slot.owed -= piece.bytes.length;
    else if (isLoneHeader && isPinInstruction(piece.bytes.readUInt8(1)))
      slot.owed = piece.bytes.readUInt8(4);
    if (step.headless) slot.owed = step.complete ? 0 : Infinity;
    else if (slot.owed === Infinity && step.complete) slot.owed = 0;
  }

  #reply(step: ReplyStep): void {
    const { abData, message, t1 } = step;
    const slot = this.#slot(step);
    // By content, not by what it answers: the digits may come late, after an abort.
    const digits = keyDigits(step);
    if (digits) hide(digits);
    // Procedure bytes come one at a time: anything longer is a status word or an ATR.
    if (abData.bytes.length > 1 && step.answers && slot.owed < Infinity) slot.owed = 0;
    if (step.role || message.bMessageType !== ReplyType.DataBlock) return;
    if (step.piece) slot.marker.reply(step);
    else if (!t1) {
      if (this.#hookMaskedResponse) hide(abData);
    } else if (slot.marker.parts.response && (step.repeated || t1.block.kind === 'invalid')) {
      hide(abData, PROLOGUE_LENGTH);
    }
  }

  #slot({ message: { bSlot } }: Step): Slot {
    let slot = this.#slots.get(bSlot);
    if (!slot) {
      const marker = new ApduMarker(Mark.secret, (start) => {
        const more = this.#hook?.(headerOf(start));
        return {
          command: isPinInstruction(start.readUInt8(1)) || more?.command,
          response: more?.response,
        };
      });
      this.#slots.set(bSlot, (slot = { marker, pins: new PinFinder(), owed: 0 }));
    }
    return slot;
  }
}

/** The message with its secrets overwritten. A T=1 block stays as sound or as damaged as it was. */
export function erase(frame: Marked, step?: Step): Buffer {
  const ranges = secretRanges(frame);
  if (ranges.length === 0) return frame.bytes;
  const bytes = Buffer.from(frame.bytes);
  for (const range of ranges) bytes.fill(step && keyDigits(step) ? DIGIT_ZERO : ASTERISK, ...range);
  if (!step?.t1) return bytes;
  const { block, edc } = step.t1;
  const abData = bytes.subarray(HEADER_LENGTH, HEADER_LENGTH + step.message.dwLength);
  if (block.kind === 'I') {
    const inf = abData.subarray(PROLOGUE_LENGTH, PROLOGUE_LENGTH + block.inf.length);
    abData.set(encodeBlock({ ...block, inf }, edc));
  } else if (block.kind === 'invalid' && decodeBlock(abData, edc).kind !== 'invalid') {
    abData.fill(~ASTERISK, abData.length - 1);
  }
  return bytes;
}

function hide(data: Marked, start = 0): void {
  mark(data, Mark.secret, start);
}

function hideIfPinCommand(data: Marked, { bytes }: Marked = data): void {
  if (carriesPin(bytes) && isWellFormed(bytes)) hide(data, pinOffset(bytes));
}

function keyDigits({ message, abData }: Step): Marked | undefined {
  const offset = KEY_REPLIES[abData.bytes[0] ?? 0];
  return message.bMessageType === ReplyType.Escape && offset ? slice(abData, offset) : undefined;
}
