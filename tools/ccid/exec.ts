import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { isatty } from 'node:tty';
import type { Command } from 'commander';
import type { ReaderOptions } from './options';
import { Exit, note, safe } from './output';
import { withServer, withServerOptions } from './pcsc';

const PASSED_ON = ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP', 'SIGUSR1', 'SIGUSR2'] as const;
const FROM_KEYBOARD: readonly NodeJS.Signals[] = ['SIGINT', 'SIGQUIT'];

/** Dying of these does no more than end the process. Of the others, a shell's 128 + n tells. */
const RAISED_AGAIN: readonly NodeJS.Signals[] = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGKILL'];

/** A shell's statuses. */
const [NOT_EXECUTABLE, NOT_FOUND, SIGNALLED] = [126, 127, 128];

/** What a socket's path leaves for the temporary folder. */
const MAX_TMPDIR_LENGTH = 80;

type Ending = number | NodeJS.Signals;

export function register(program: Command): void {
  const command = program
    .enablePositionalOptions()
    .command('exec')
    .description('run a PC/SC program on a private socket, with no pcscd')
    .usage('[options] -- COMMAND [ARGUMENT...]')
    .argument('<command>', 'the program to run')
    .argument('[argument...]', 'its arguments')
    .passThroughOptions();
  withServerOptions(command).action(exec);
}

async function exec(command: string, args: string[], options: ReaderOptions): Promise<void> {
  const base = Buffer.byteLength(tmpdir()) > MAX_TMPDIR_LENGTH ? '/tmp' : tmpdir();
  const folder = mkdtempSync(join(base, 'ccid-'));
  const child = new Child();
  let ending = Exit.failed as Ending;
  try {
    await withServer(options, { path: join(folder, 'pcsc') }, async (path, failure) => {
      if (failure) note('ccid: no reader could be opened, so the command was not run.');
      else ending = await child.run(command, args, path);
    });
  } finally {
    child.stopListening();
    rmSync(folder, { recursive: true, force: true });
  }
  process.exitCode = typeof ending === 'number' ? ending : SIGNALLED + constants.signals[ending];
  if (typeof ending !== 'number' && RAISED_AGAIN.includes(ending))
    process.kill(process.pid, ending);
}

/** The command's process. It gets our signals, and one that comes before its start stands for its end. */
class Child {
  #pass: ((signal: NodeJS.Signals) => void) | undefined;
  #early: NodeJS.Signals | undefined;

  readonly #onSignal = (signal: NodeJS.Signals): void => {
    if (!this.#pass) this.#early ??= signal;
    // The terminal has sent it to the command too.
    else if (!(FROM_KEYBOARD.includes(signal) && isInForeground())) this.#pass(signal);
  };

  constructor() {
    for (const signal of PASSED_ON) process.on(signal, this.#onSignal);
  }

  async run(command: string, args: string[], socket: string): Promise<Ending> {
    if (this.#early) return this.#early;
    try {
      const child = spawn(command, args, {
        stdio: 'inherit',
        env: { ...process.env, PCSCLITE_CSOCK_NAME: socket },
      });
      this.#pass = (signal) => child.kill(signal);
      const [status, signal] = (await once(child, 'exit')) as [number | null, NodeJS.Signals];
      return status ?? signal;
    } catch (error) {
      const isMissing = command === '' || (error as NodeJS.ErrnoException).code === 'ENOENT';
      note(`ccid: ${safe(command)}: ${isMissing ? 'command not found' : 'cannot be run'}`);
      return isMissing ? NOT_FOUND : NOT_EXECUTABLE;
    }
  }

  stopListening(): void {
    for (const signal of PASSED_ON) process.off(signal, this.#onSignal);
  }
}

/** Whether we read from a terminal, and our process group is the one that its keys go to. */
function isInForeground(): boolean {
  if (!isatty(0)) return false;
  const [, , group, , , terminalsGroup] = readFileSync('/proc/self/stat', 'latin1')
    .replace(/^.*\) /s, '')
    .split(' ');
  return group === terminalsGroup;
}
