/** The commands that carry another command, or a contactless card's frame, in their data. */
import { HEADER_LENGTH } from '../iso7816/apdu';
import { READER_CLASS } from '../iso7816/class-byte';

/** ENVELOPE's odd instruction has the command in a data object with this tag. */
const COMMAND_TAG = 0x52;
/** "Transmit" and "transceive" in PC/SC Part 3's transparent exchange. */
const FRAME_TAGS = [0x93, 0x95];

/** The PN53x chip's commands, after D4h, with how many parameters come before the frame. */
const PN53X_COMMANDS: Partial<Record<number, number>> = {
  0x40: 1, // InDataExchange
  0x42: 0, // InCommunicateThru
};

/** The pass-through commands of SpringCard, Sony, Identiv and ACS readers. */
const PASS_THROUGH = [0xfe, 0xef, 0xfb];

export function isEnvelope([cla, ins]: Buffer): boolean {
  return cla !== READER_CLASS && (ins === 0xc2 || ins === 0xc3);
}

/** The command with which ACS readers pass a frame on. On some, with two bytes, it sets bit rates. */
function isAcsExchange(start: Buffer): boolean {
  return start.readUInt32BE() === 0xe000_0024;
}

/** `start` has at least the header. */
export function mayBeWrapper(start: Buffer): boolean {
  return start[0] === READER_CLASS || isEnvelope(start) || isAcsExchange(start);
}

/** Where the data field begins: after Lc, which in extended form starts with 00. */
export function dataOffset(start: Buffer): number {
  return HEADER_LENGTH + (start[HEADER_LENGTH] === 0 ? 3 : 1);
}

/** How many bytes of tag and length come before the command in an ENVELOPE's data. */
export function envelopeHeaderLength(start: Buffer, data: Buffer): number {
  if (start[1] !== 0xc3 || data[0] !== COMMAND_TAG) return 0;
  const form = data[1] ?? 0;
  return form > 0x80 ? 2 + (form - 0x80) : 2;
}

/** The frames in a well-formed command's data, as views of it. Nothing if that cannot be parsed. */
export function framesIn(command: Buffer, data: Buffer): Buffer[] | undefined {
  const [cla, ins, p1, p2] = command;
  if (isAcsExchange(command)) return data.length > 2 ? [data] : [];
  if (cla !== READER_CLASS) return [];
  if (PASS_THROUGH.includes(ins ?? 0)) return [data];
  if (ins === 0xc2 && p1 === 0 && p2 === 1) return transparentFrames(data);
  if (ins !== 0 || p1 !== 0 || p2 !== 0) return [];
  // Direct transmit: to the ACR122U's chip, and on later ACS readers straight to the card.
  if (data[0] !== 0xd4) return [data];
  const parameters = PN53X_COMMANDS[data[1] ?? 0];
  return parameters === undefined ? [] : [data.subarray(2 + parameters)];
}

function transparentFrames(data: Buffer): Buffer[] | undefined {
  const frames = [];
  for (let at = 0; at < data.length;) {
    const tag = data.readUInt8(at);
    at += (tag & 0x1f) === 0x1f ? 2 : 1;
    const form = data[at++] ?? 0xff;
    const size = form > 0x80 ? form - 0x80 : 0;
    if (size > 2 || at + size > data.length) return undefined;
    const length = size > 0 ? data.readUIntBE(at, size) : form;
    at += size + length;
    if (at > data.length) return undefined;
    if (FRAME_TAGS.includes(tag)) frames.push(data.subarray(at - length, at));
  }
  return frames;
}

/** The information field, if the frame may be an I-block of ISO/IEC 14443-4. */
export function informationOf(frame: Buffer): Buffer | undefined {
  const pcb = frame[0] ?? 0;
  // A FeliCa frame starts with its own length.
  if ((pcb & 0xe2) !== 0x02 || pcb === frame.length) return undefined;
  const [hasCid, hasNad] = [pcb & 0x08, pcb & 0x04];
  return frame.subarray(1 + (hasCid ? 1 : 0) + (hasNad ? 1 : 0));
}

/** PWD_AUTH of NTAG and MIFARE Ultralight: a code, four bytes of password, and perhaps a CRC. */
export function isTagPassword(frame: Buffer): boolean {
  return frame[0] === 0x1b && (frame.length === 5 || frame.length === 7);
}
