/** The lines in the logs of scriptor, opensc-tool, pcscd, GPShell and pcsc_scan. */
import { visible } from './paste';

/** What comes before pcscd's own words: the journal's prefix, unless commented out, a time stamp and a thread. */
const PCSCD = String.raw`^(?:(?:(?!#|//).)*?pcscd(?:\[\d+\])?: )?(?:\d{8} (?:\[\d+\] )?)?`;

const COMMAND = new RegExp(`(?:^>|^Sending:|^Command -->|${PCSCD}APDU:)(.*)`, 's');
const WRAPPED = /^Wrapped command -->(.*)/s;
const ATR = new RegExp(`(?:^< OK:|${PCSCD}(?:Card )?ATR:)(.*)`, 's');
const RESPONSE = new RegExp(
  `^<(?!Buffer)|^Received \\(SW1|^(Unwrapped r|R)esponse <--|${PCSCD}SW:`,
);

/** scriptor breaks a response after every 16 bytes, and ends it with the status word's meaning. */
const FULL_LINE = /^(< )?([0-9A-F]{2} ){15}[0-9A-F]{2}$/;
const LAST_LINE = /^([0-9A-F]{2} ){0,16} ?: /;

export type LogLine =
  /** `wrapped`: GPShell's repeat of the command, with secure messaging if a channel is open. */
  { kind: 'command' | 'wrapped'; text: string } | { kind: 'response' };

export function atrIn(line: string): string | undefined {
  return ATR.exec(line.trim())?.[1];
}

export function isLoggedCommand(line: string): boolean {
  return COMMAND.test(line.trim());
}

/** Whether any of the lines is a log's command or response. */
export function hasLogLine(lines: readonly string[]): boolean {
  return lines.some((line) => new LogReader().read(visible(line).trim()));
}

/** Follows a log, since the later lines of a long response have no mark. */
export class LogReader {
  #inResponseOf: 'scriptor' | 'opensc-tool' | undefined;

  /** Nothing for a line that is not plainly a log's. */
  read(line: string): LogLine | undefined {
    if (line === '') return undefined;
    const before = this.#inResponseOf;
    this.#inResponseOf = undefined;
    if (line.startsWith('Received (SW1') || (before === 'opensc-tool' && isDump(line)))
      this.#inResponseOf = 'opensc-tool';
    else if (FULL_LINE.test(line) && (line.startsWith('<') || before === 'scriptor'))
      this.#inResponseOf = 'scriptor';
    const endsResponse = before === 'scriptor' && LAST_LINE.test(line);
    if (this.#inResponseOf || endsResponse || RESPONSE.test(line) || ATR.test(line))
      return { kind: 'response' };
    const [command, wrapped] = [COMMAND.exec(line)?.[1], WRAPPED.exec(line)?.[1]];
    if (command !== undefined) return { kind: 'command', text: command };
    return wrapped === undefined ? undefined : { kind: 'wrapped', text: wrapped };
  }
}

/** Up to 16 bytes in hex, and then the same as text. */
function isDump(line: string): boolean {
  const bytes = /^([0-9A-F]{2}( |$)){1,16}/.exec(line)?.[0].trim().split(' ') ?? [];
  return bytes.some((_, last) => {
    const text = Buffer.from(bytes.slice(0, last + 1).join(''), 'hex').toString('latin1');
    return line.slice(3 * (last + 1)).trim() === text.replace(/[^ -~]/g, '.').trim();
  });
}
