/** Results go to standard output and all else to standard error, never with control codes. */

export const Exit = { ok: 0, failed: 1, usage: 2, declined: 3, interrupted: 130 } as const;

/** The command line asks for something that makes no sense. */
export class UsageError extends Error {}

const stopper = new AbortController();
let listening = false;

/** Aborted by Ctrl-C, SIGTERM or a closed pipe, so that the reader is closed in good order. */
export function interruption(): AbortSignal {
  if (!listening) for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, interrupt);
  listening = true;
  return stopper.signal;
}

export function interrupt(): void {
  stopper.abort();
}

export function interrupted(): Promise<unknown> {
  const signal = interruption();
  return new Promise((resolve) =>
    signal.aborted ? resolve(undefined) : signal.addEventListener('abort', resolve),
  );
}

const toClose: { close(): Promise<void> }[] = [];

/** For what must not keep the process alive once the subcommand is done. */
export function closeAtFinish(resource: { close(): Promise<void> }): void {
  toClose.push(resource);
}

export async function finish(): Promise<void> {
  for (const resource of toClose.splice(0)) await resource.close();
}

process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') note(`ccid: cannot write the results: ${error.message}`);
  process.exitCode = error.code === 'EPIPE' ? Exit.ok : Exit.failed;
  interrupt();
});

// With nobody to tell, a note is dropped. Opening the stream now also matters to `exec`: it makes a
// pipe non-blocking, which a command that was running by then would share.
process.stderr.on('error', () => undefined);

/** Spells out control and direction codes, in the one way that is also valid inside JSON. */
export function safe(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (code) =>
    code
      .split('')
      .map((unit) => `\\u${hex(unit.charCodeAt(0), 4)}`)
      .join(''),
  );
}

export function hex(value: number, digits = 2): string {
  return value.toString(16).padStart(digits, '0');
}

/** A result: the lines of text, or with `--json` the object, in which bytes are hex. */
export function print(options: { json?: boolean }, object: object, ...lines: string[]): void {
  const shown = options.json ? [JSON.stringify(object, bytesAsHex)] : lines;
  process.stdout.write(shown.map((line) => `${safe(line)}\n`).join(''));
}

export function note(text: string): void {
  process.stderr.write(`${text.split('\n').map(safe).join('\n')}\n`);
}

/** Rows with their columns lined up. */
export function table(rows: string[][]): string[] {
  const cells = rows.map((row) => row.map(safe));
  const width = (column: number): number =>
    Math.max(...cells.map((row) => row[column]?.length ?? 0));
  return cells.map((row) =>
    row
      .map((cell, column) => cell.padEnd(width(column)))
      .join('  ')
      .trimEnd(),
  );
}

function bytesAsHex(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key];
  return Buffer.isBuffer(original) ? original.toString('hex') : value;
}
