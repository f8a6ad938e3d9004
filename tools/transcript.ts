/** Remakes the README's picture of the keypad, by typing a PIN into `ccid` on a pseudo-terminal. */
import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';

const ARGUMENTS = 'verify-pin --simulate --format piv --reference 80';
const PIN = '123456';

/** The screen just before Enter, and the result. `main` is the built command. */
export async function transcript(main: string): Promise<string> {
  const child = spawn('script', ['-qec', `"$NODE" "$MAIN" ${ARGUMENTS}`, '/dev/null'], {
    env: { ...process.env, NODE: process.execPath, MAIN: main },
  });
  let screen = '';
  let picture: string | undefined;
  for await (const text of child.stdout.setEncoding('utf8') as AsyncIterable<string>) {
    const wasPrompting = screen.includes('Enter PIN');
    screen += text.replaceAll('\r', '');
    if (!wasPrompting && screen.includes('Enter PIN')) child.stdin.write(PIN);
    const full = /┌.*\n.*\n│\*{6}.*\n.*\n.*\n/.exec(screen)?.[0];
    if (full && !picture) child.stdin.write('\r');
    picture ??= full;
  }
  return `$ ccid ${ARGUMENTS}\n${picture ?? ''}${screen.trimEnd().split('\n').at(-1) ?? ''}\n`;
}

async function remake(): Promise<void> {
  const readme = resolve(__dirname, '../README.md');
  const made = await transcript(resolve(__dirname, '../dist/tools/ccid/main.js'));
  writeFileSync(
    readme,
    readFileSync(readme, 'utf8').replace(/^\$ ccid [^`]*/m, () => made),
  );
}

if (require.main === module) void remake();
