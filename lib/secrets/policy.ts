/**
 * What is secret. Logs, errors, recordings, transcripts and the command line all ask here, so that
 * they cannot disagree. What cannot be parsed is secret.
 */
import { decodeApdu, GET_RESPONSE, HEADER_LENGTH, isWellFormed } from '../iso7816/apdu';
import { READER_CLASS } from '../iso7816/class-byte';
import { CHAINING_BIT } from '../iso7816/command';
import { isPadCommand, readsKeys } from './keypad';
import { embeddedPin, isAnsweredWithPin, isPinCommand } from './pin-commands';
import {
  dataOffset,
  envelopeHeaderLength,
  framesIn,
  informationOf,
  isEnvelope,
  isTagPassword,
  mayBeWrapper,
} from './wrappers';

/** The first four bytes of a command APDU. */
export interface ApduHeader {
  /** The class byte. */
  cla: number;
  /** The instruction byte. */
  ins: number;
  /** The first parameter. */
  p1: number;
  /** The second parameter. */
  p2: number;
}

/** Which data fields of an exchange are meant. */
export interface ApduParts {
  /** The command's data. */
  command?: boolean | undefined;
  /** The response's data, also what GET RESPONSE fetches of it. */
  response?: boolean | undefined;
}

/** Chooses data to mask besides PINs. It gets only the header, since the rest may be yet to come. */
export type MaskHook = (header: ApduHeader) => ApduParts | undefined;

export interface Secrecy {
  /** The offset from which the command is secret; `Infinity` if none of it is. */
  from: number;
  /** The response's data is secret. */
  response: boolean;
}

const OPEN: Secrecy = { from: Infinity, response: false };

/** Nothing real is wrapped deeper. */
const MAX_DEPTH = 3;

/** Shorter escapes are a vendor's code and a setting. */
const SHORTEST_SECRET_ESCAPE = 5;

export function headerOf([cla = 0, ins = 0, p1 = 0, p2 = 0]: Buffer): ApduHeader {
  return { cla, ins, p1, p2 };
}

/** A hook that knows a command must also catch the parts of its chain, whose class differs. */
function headersOf(start: Buffer): ApduHeader[] {
  const header = headerOf(start);
  const mayBePart = (header.cla & CHAINING_BIT) !== 0 && header.cla !== READER_CLASS;
  return mayBePart ? [header, { ...header, cla: header.cla & ~CHAINING_BIT }] : [header];
}

export class SecretsPolicy {
  readonly #hooks: Set<MaskHook>;
  readonly #rethrows: boolean;

  constructor(hooks = new Set<MaskHook>(), rethrows = false) {
    this.#hooks = hooks;
    this.#rethrows = rethrows;
  }

  /** The same policy, but what a hook throws is passed on. Otherwise that exchange is secret. */
  get rethrowing(): SecretsPolicy {
    return new SecretsPolicy(this.#hooks, true);
  }

  add(mask: MaskHook | boolean | undefined): this {
    if (typeof mask === 'function') this.#hooks.add(mask);
    return this;
  }

  /** What the header decides by itself. `start` has at least that. */
  ofHeader(start: Buffer): Required<ApduParts> {
    const parts = { command: isPinCommand(start), response: isAnsweredWithPin(start) };
    for (const hook of this.#hooks) {
      try {
        for (const header of headersOf(start)) {
          const more = hook(header);
          if (more?.command) parts.command = true;
          if (more?.response) parts.response = true;
        }
      } catch (error) {
        if (this.#rethrows) throw error;
        return { command: true, response: true };
      }
    }
    return parts;
  }

  /** For a command of which only the start is known, and which may turn out to be a wrapper. */
  mayHoldSecret(start: Buffer): boolean {
    if (start.length < HEADER_LENGTH) return false;
    return mayBeWrapper(start) || this.ofHeader(start).command;
  }

  /** Of a whole command. An ENVELOPE's data is all secret: it may continue an earlier one's. */
  ofCommand(command: Buffer, depth = 0): Secrecy {
    if (command.length < HEADER_LENGTH) return OPEN;
    const { command: isSecret, response } = this.ofHeader(command);
    const apdu = decodeApdu(command);
    // Where Lc was forgotten, the byte in its place is part of the PIN.
    if (typeof apdu === 'string' || depth > MAX_DEPTH) return { from: HEADER_LENGTH, response };
    const { data } = apdu;
    if (data.length === 0) {
      const mayBeData = isSecret && command.length > HEADER_LENGTH + 1;
      return { from: mayBeData ? HEADER_LENGTH : Infinity, response };
    }
    const own = {
      from: isSecret || isEnvelope(command) ? dataOffset(command) : Infinity,
      response,
    };
    if (isEnvelope(command)) {
      const inner = data.subarray(envelopeHeaderLength(command, data));
      return either(own, this.#within(command, inner, depth));
    }
    const frames = framesIn(command, data);
    if (!frames) return { from: dataOffset(command), response };
    if (mayBeWrapper(command)) own.from = Math.min(own.from, embeddedPin(command));
    return frames.map((frame) => this.#ofFrame(command, frame, depth)).reduce(either, own);
  }

  /** Of the data of a PC_to_RDR_Escape. */
  ofEscape(escape: Buffer): Secrecy {
    if (escape.length < SHORTEST_SECRET_ESCAPE || isPadCommand(escape)) return OPEN;
    if (!isWellFormed(escape)) return { from: 1, response: this.ofHeader(escape).response };
    return either(this.ofCommand(escape), { ...OPEN, from: embeddedPin(escape) });
  }

  /**
   * Whether a log leaves out an escape and its reply. An unknown reader may answer with keypad
   * digits. A recording has to keep such replies, but a log can do without them.
   */
  hidesEscape(escape: Buffer): boolean {
    if (isPadCommand(escape)) return readsKeys(escape);
    return (
      escape[0] !== READER_CLASS ||
      escape[1] === GET_RESPONSE ||
      !isWellFormed(escape) ||
      isAny(this.ofEscape(escape))
    );
  }

  /** A frame is a card's own command, an APDU, or an APDU in a block. */
  #ofFrame(wrapper: Buffer, frame: Buffer, depth: number): Secrecy {
    if (isTagPassword(frame)) return { from: offsetOf(frame, wrapper) + 1, response: false };
    const mayBeApdu =
      frame.length >= HEADER_LENGTH && (isWellFormed(frame) || this.ofHeader(frame).command);
    const asApdu = mayBeApdu ? this.#within(wrapper, frame, depth) : OPEN;
    const information = informationOf(frame);
    if (!information?.length) return asApdu;
    const asBlock = this.#within(wrapper, information, depth);
    // It is then a later piece of some command, or has a checksum after it.
    const from = isWellFormed(information) ? asBlock.from : offsetOf(information, wrapper);
    return either(asApdu, { ...asBlock, from });
  }

  #within(wrapper: Buffer, inner: Buffer, depth: number): Secrecy {
    const { from, response } = this.ofCommand(inner, depth + 1);
    return { from: offsetOf(inner, wrapper) + from, response };
  }
}

function isAny({ from, response }: Secrecy): boolean {
  return from < Infinity || response;
}

/** In hex, with `**` for each byte from `start` up to `end`. */
export function maskedHex(bytes: Buffer, start: number, end = bytes.length): string {
  const hidden = Math.max(Math.min(end, bytes.length) - start, 0);
  return (
    bytes.toString('hex', 0, start) + '**'.repeat(hidden) + bytes.toString('hex', start + hidden)
  );
}

function offsetOf(view: Buffer, whole: Buffer): number {
  return view.byteOffset - whole.byteOffset;
}

function either(a: Secrecy, b: Secrecy): Secrecy {
  return { from: Math.min(a.from, b.from), response: a.response || b.response };
}
