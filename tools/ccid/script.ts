/** From lines to the steps to take: scripts as pcsc-tools' scriptor takes them, and pasted logs. */
import { CcidError, parseApdu } from '../../lib/index';
import { isLoggedCommand, LogReader } from './log-line';
import { toHex, visible } from './paste';
import { looksLikeHex } from './redact';

/** An APDU in plain hex, which takes far less memory than a Buffer, or `reset`. */
export type Step = string;

/** GPShell's line for an APDU, and those of its lines that send nothing. */
const SEND_APDU = /^send_apdu(?:_nostop)? +-sc +0 +-APDU +/;
const GPSHELL_SET_UP =
  /^(mode_\d+|enable_(trace|timer)|(establish|release)_context|card_(dis)?connect)\b/;

/** pcscd's other lines, which are full of hex. */
const PCSCD_TALK = /^\d{8} .*[g-w<>]|pcscd(\[\d+\])?: /i;
const EXIT = /^\s*exit\s*$/i;

const MAX_PENDING_LENGTH = 1024 * 1024;

function refusal(place: string, cause: string): CcidError {
  return new CcidError('INVALID_APDU', `${place}: ${cause}. Nothing was sent.`);
}

/** One step. The error names the place, and never quotes the APDU, which may hold a PIN. */
export function parseStep(text: string, place: string): Step {
  if (/^reset$/i.test(text.trim())) return 'reset';
  try {
    return parseApdu(toHex(text)).bytes.toString('hex');
  } catch (error) {
    throw refusal(place, (error as Error).message);
  }
}

/** In a log, whether a line without a mark is the tool's own words, and not even a mistyped step. */
function isTalk(line: string): boolean {
  return PCSCD_TALK.test(line) || !(looksLikeHex(line) || isStep(line));
}

export function isStep(text: string): boolean {
  try {
    return parseStep(text, '') !== '';
  } catch {
    return false;
  }
}

/** C and Python join string literals that follow each other, and a list does not. */
function continuesLiteral(before: string, line: string): boolean {
  return /['"]$/.test(before) && /^\s*b?['"]/.test(line) && /\\x|[;)]$/.test(line);
}

/** An APDU a line. `#` and `//` start comments, `\` or an open bracket continues a line, and `exit` ends. */
export class StepReader {
  hasExited = false;
  /** Why the latest line, which is one of a log, is not a step. */
  passedOver: 'response' | 'repeat' | undefined;
  readonly #log = new LogReader();
  #number = 0;
  #previous = '';
  #pending: { text: string; line: number; depth: number; isInComment: boolean } | undefined;
  /** The latest step. scriptor and GPShell log a line as they read it, and again as they send it. */
  #latest: { step: Step; place: string; isMarked: boolean } | undefined;

  /** With `isLog`, only a line that is marked as a command is one. */
  constructor(
    private readonly name: string,
    private readonly isLog = false,
  ) {}

  get isContinuing(): boolean {
    return this.#pending !== undefined;
  }

  /** After it has thrown, it is ready for the next line. */
  read(given: string): Step | undefined {
    this.#number++;
    const line = visible(given);
    const logged = this.#pending ? undefined : this.#log.read(line.trim());
    this.passedOver = logged && (logged.kind === 'response' ? 'response' : 'repeat');
    if (!logged) return this.#readPlain(line);
    const latest = this.#latest;
    if (logged.kind === 'response') {
      this.#checkWasSent();
      return (this.#latest = undefined);
    }
    const place = this.#place(this.#number);
    const step = parseStep(withoutComment(logged.text), place);
    if (logged.kind === 'wrapped') {
      if (step === latest?.step) return undefined;
      throw refusal(place, 'the command went through a secure channel, which cannot be used again');
    }
    const isEcho = latest?.isMarked === false && latest.step === step;
    if (!isEcho) this.#checkWasSent();
    this.#latest = { step, place, isMarked: true };
    return isEcho && !this.isLog ? undefined : step;
  }

  end(): void {
    const { line, depth, isInComment } = this.#pending ?? {};
    if (line)
      throw refusal(
        this.#place(line),
        `it ${depth || isInComment ? 'is left open' : 'ends in \\'}, but no line follows`,
      );
    this.#checkWasSent();
  }

  #readPlain(line: string): Step | undefined {
    const pending = this.#pending;
    const content = withoutComment(line).replace(SEND_APDU, '');
    if (content === '') return undefined;
    const before = this.#previous;
    this.#previous = content;
    this.hasExited = EXIT.test(content);
    if (this.hasExited) return undefined;
    if (!pending && (GPSHELL_SET_UP.test(content) || (this.isLog && isTalk(content.trim()))))
      return undefined;
    if (!pending && continuesLiteral(before, content))
      throw refusal(
        this.#place(this.#number),
        'its string may go on from the line before; join the two, or put a comma between',
      );
    const count = (brackets: RegExp): number => content.match(brackets)?.length ?? 0;
    const depth = (pending?.depth ?? 0) + count(/[[{]/g) - count(/[\]}]/g);
    const first = pending?.line ?? this.#number;
    const text = (pending ? `${pending.text} ` : '') + content.replace(/\\$/, '');
    const isInComment = content.includes('/*')
      ? !/\*\/(?!.*\/\*)/.test(content)
      : pending?.isInComment === true && !content.includes('*/');
    const goesOn =
      (content.endsWith('\\') || depth > 0 || isInComment) && text.length <= MAX_PENDING_LENGTH;
    this.#pending = goesOn ? { text, line: first, depth, isInComment } : undefined;
    if (goesOn) return undefined;

    const place = this.#place(first, this.#number);
    this.#checkWasSent();
    // A bad line is no echo of the command after it.
    this.#latest = undefined;
    this.#latest = { step: parseStep(text, place), place, isMarked: false };
    return this.isLog ? undefined : this.#latest.step;
  }

  #checkWasSent(): void {
    if (this.isLog && this.#latest?.isMarked === false)
      throw refusal(
        this.#latest.place,
        'the log does not mark it as a command, so it may be a response',
      );
  }

  #place(first: number, last = first): string {
    return `${this.name}, ${first === last ? `line ${first}` : `lines ${first} to ${last}`}`;
  }
}

function withoutComment(line: string): string {
  return line.replace(/(#|\/\/).*/s, '').trimEnd();
}

export function parseScript(given: string, name: string): Step[] {
  // Old files end in Ctrl-Z.
  const text = given.replaceAll('\x1a', '');
  let isLog = false;
  for (const line of linesOf(text)) {
    if (EXIT.test(withoutComment(line))) break;
    isLog ||= isLoggedCommand(visible(line));
  }
  const reader = new StepReader(name, isLog);
  const steps: Step[] = [];
  for (const line of linesOf(text)) {
    const step = reader.read(line);
    if (reader.hasExited) break;
    if (step) steps.push(step);
  }
  reader.end();
  return steps;
}

/** A line ends in CR or in LF. Any number of CRs before an LF are part of that one ending. */
function* linesOf(text: string): Generator<string> {
  for (const [, line = '', returns = '', feed] of text.matchAll(/([^\r\n]*)(\r*)(\n?)/g)) {
    yield line;
    if (!feed) for (let i = 1; i < returns.length; i++) yield '';
  }
}
