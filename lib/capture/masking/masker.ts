/**
 * Applies the policy to the messages of one interface. Whatever cannot be understood is taken for a
 * secret, and what can be read in two ways is masked in both.
 */
import { CommandType, HEADER_LENGTH, ReplyType } from '../../ccid/messages';
import {
  GET_RESPONSE,
  HEADER_LENGTH as APDU_HEADER_LENGTH,
  isWellFormed,
  SW_LENGTH,
} from '../../iso7816/apdu';
import { decodeBlock, encodeBlock, PROLOGUE_LENGTH } from '../../iso7816/t1-block';
import { keyDigitsOffset } from '../../secrets/keypad';
import { SecretsPolicy } from '../../secrets/policy';
import { dataOffset } from '../../secrets/wrappers';
import {
  join,
  Mask,
  addMask,
  type MaskedBytes,
  secretRanges,
  slice,
} from '../formats/masked-bytes';
import type { DissectedCommand, DissectedReply, Dissected } from '../traffic/dissected';
import { Dissector } from '../traffic/dissector';
import { announcedLength, type Direction, isWhole } from '../traffic/message-assembler';
import { templateOf } from '../traffic/secure-command';
import { ApduMasker, maskChecksum } from './apdu-masker';
import { PinFinder } from './pin-finder';

const ASTERISK = 0x2a;
/** A replay hands keypad digits to the application, which has a right to expect digits. */
const DIGIT_ZERO = 0x30;

const T0_HEADER_LENGTH = APDU_HEADER_LENGTH + 1;

interface Slot {
  apduMasker: ApduMasker;
  pins: PinFinder;
  /** How much is still to come of a command that no APDU piece accounts for; `Infinity` if unknown. */
  remaining: number;
  /** The answer to the latest escape is secret. */
  hidesEscapeReply?: boolean;
}

export class Masker {
  readonly #dissector = new Dissector();
  readonly #slots = new Map<number, Slot>();
  readonly #policy: SecretsPolicy;
  #maskedResponse = false;

  constructor(policy = new SecretsPolicy()) {
    this.#policy = policy;
  }

  /** Whether the masks of the latest replies may still change. */
  get unsettled(): boolean {
    return this.#maskedResponse && [...this.#slots.values()].some((s) => s.apduMasker.unsettled);
  }

  /** Masks the secrets in `frame`, and tells what it means if it is a whole message. */
  follow(frame: MaskedBytes, direction: Direction): Dissected | undefined {
    if (!isWhole(frame.bytes, direction)) {
      hide(frame, announcedLength(frame.bytes, direction) === undefined ? 0 : HEADER_LENGTH);
      return undefined;
    }
    const dissected = this.#dissector[direction](frame);
    // A reader that pads its replies may pad them with what was last in its buffer.
    hide(frame, HEADER_LENGTH + dissected.message.dwLength);
    if (dissected.direction === 'command') this.#command(dissected);
    else this.#reply(dissected);
    maskChecksum(dissected, Mask.secret);
    return dissected;
  }

  #command(dissected: DissectedCommand): void {
    const { abData, message } = dissected;
    if (message.bMessageType === CommandType.XfrBlock && !dissected.role) this.#transfer(dissected);
    if (message.bMessageType === CommandType.Escape) this.#escape(dissected);
    if (message.bMessageType === CommandType.Secure) {
      // The pad fills in one PIN; the template may hold another, such as a PUK.
      const template = templateOf(abData);
      hide(template ?? abData, template ? dataOffset(template.bytes) : 0);
    }
  }

  #escape(dissected: DissectedCommand): void {
    const { abData } = dissected;
    const slot = this.#slot(dissected);
    const { from, response } = this.#policy.ofEscape(abData.bytes);
    hide(abData, from);
    slot.hidesEscapeReply = response || (abData.bytes[1] === GET_RESPONSE && slot.hidesEscapeReply);
    this.#maskedResponse ||= response;
  }

  #transfer(dissected: DissectedCommand): void {
    const { abData, t1, piece, pieces = [] } = dissected;
    const slot = this.#slot(dissected);
    slot.apduMasker.command(dissected);
    const whole = dissected.complete ? join(pieces).bytes : undefined;
    if (whole && this.#policy.ofCommand(whole).response) slot.apduMasker.chooseResponse();
    this.#maskedResponse ||= slot.apduMasker.parts.response === true;

    if (t1?.block.kind === 'invalid') hide(abData, PROLOGUE_LENGTH);
    // `00 20 LEN ...` starts a chained I-block as well as a VERIFY.
    if (t1 && !dissected.surelyT1) this.#hideIfCommand(abData);
    if (!t1 && abData.bytes[2] === abData.bytes.length - PROLOGUE_LENGTH - 1) {
      this.#hideIfCommand(slice(abData, PROLOGUE_LENGTH), slice(abData, PROLOGUE_LENGTH, -1));
    }
    if (!piece) return;

    hide(piece, slot.pins.secretFrom(dissected) - piece.offset);
    // A chain that was broken off unseen must not hide a PIN command that comes after it.
    if (piece.offset > 0) this.#hideIfCommand(piece);
    if (dissected.startUnseen || (slot.remaining > 0 && !t1)) hide(piece);
    else if (whole && !isWellFormed(whole)) {
      hide(piece, t1 || piece.offset > 0 ? 0 : PROLOGUE_LENGTH);
    }
    // At character level a T=0 header travels alone, and its data in messages of its own.
    const isLoneHeader = !t1 && dissected.complete && piece.bytes.length === T0_HEADER_LENGTH;
    if (slot.remaining > 0) slot.remaining -= piece.bytes.length;
    else if (isLoneHeader && this.#policy.mayHoldSecret(piece.bytes))
      slot.remaining = piece.bytes.readUInt8(4);
    if (dissected.startUnseen) slot.remaining = dissected.complete ? 0 : Infinity;
    else if (slot.remaining === Infinity && dissected.complete) slot.remaining = 0;
  }

  #reply(dissected: DissectedReply): void {
    const { abData, message, t1 } = dissected;
    const slot = this.#slot(dissected);
    // By content, not by what it answers: the digits may come late, after an abort.
    const digits = keyDigits(dissected);
    if (digits) hide(digits);
    const isHidden = dissected.answers ? slot.hidesEscapeReply : this.#maskedResponse;
    if (message.bMessageType === ReplyType.Escape && isHidden) hide(slice(abData, 0, -SW_LENGTH));
    // Procedure bytes come one at a time: anything longer is a status word or an ATR.
    if (abData.bytes.length > 1 && dissected.answers && slot.remaining < Infinity)
      slot.remaining = 0;
    if (dissected.role || message.bMessageType !== ReplyType.DataBlock) return;
    if (dissected.piece) slot.apduMasker.reply(dissected);
    // Bytes that are part of no response may be left over from a masked one, even an earlier one.
    else if (!this.#maskedResponse) return;
    else if (!t1) hide(abData);
    else if (dissected.repeated || t1.block.kind === 'invalid') hide(abData, PROLOGUE_LENGTH);
  }

  /** For bytes that were read as something else, but would do as a command too. */
  #hideIfCommand(data: MaskedBytes, { bytes }: MaskedBytes = data): void {
    if (isWellFormed(bytes)) hide(data, this.#policy.ofCommand(bytes).from);
  }

  #slot({ message: { bSlot } }: Dissected): Slot {
    let slot = this.#slots.get(bSlot);
    if (!slot) {
      const apduMasker = new ApduMasker(Mask.secret, (start) => this.#policy.ofHeader(start));
      const pins = new PinFinder(this.#policy);
      this.#slots.set(bSlot, (slot = { apduMasker, pins, remaining: 0 }));
    }
    return slot;
  }
}

/** The message with its secrets overwritten. A T=1 block stays as sound or as damaged as it was. */
export function erase(frame: MaskedBytes, dissected?: Dissected): Buffer {
  const ranges = secretRanges(frame);
  if (ranges.length === 0) return frame.bytes;
  const bytes = Buffer.from(frame.bytes);
  for (const range of ranges)
    bytes.fill(dissected && keyDigits(dissected) ? DIGIT_ZERO : ASTERISK, ...range);
  if (!dissected?.t1) return bytes;
  const { block, edc } = dissected.t1;
  const abData = bytes.subarray(HEADER_LENGTH, HEADER_LENGTH + dissected.message.dwLength);
  if (block.kind === 'I') {
    const inf = abData.subarray(PROLOGUE_LENGTH, PROLOGUE_LENGTH + block.inf.length);
    abData.set(encodeBlock({ ...block, inf }, edc));
  } else if (block.kind === 'invalid' && decodeBlock(abData, edc).kind !== 'invalid') {
    abData.fill(~ASTERISK, abData.length - 1);
  }
  return bytes;
}

function hide(data: MaskedBytes, start = 0): void {
  addMask(data, Mask.secret, start);
}

function keyDigits({ message, abData }: Dissected): MaskedBytes | undefined {
  const offset = keyDigitsOffset(abData.bytes);
  return message.bMessageType === ReplyType.Escape && offset ? slice(abData, offset) : undefined;
}
