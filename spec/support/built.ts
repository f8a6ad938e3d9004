/** The project as users get it, compiled once for each run of the tests. */
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';

export const ROOT = path.resolve(__dirname, '../..');
let folder;

/** A folder with package.json and dist, in which `usb-ccid` resolves to that build. */
export function built() {
  if (folder) return folder;
  const made = mkdtempSync(path.join(tmpdir(), 'usb-ccid-built-'));
  process.once('exit', () => rmSync(made, { recursive: true }));
  copyFileSync(path.join(ROOT, 'package.json'), path.join(made, 'package.json'));
  symlinkSync(path.join(ROOT, 'node_modules'), path.join(made, 'node_modules'));
  execFileSync(
    process.execPath,
    [
      require.resolve('typescript/bin/tsc'),
      '--project',
      ROOT,
      '--noCheck',
      '--outDir',
      path.join(made, 'dist'),
    ],
    { stdio: 'inherit' },
  );
  return (folder = made);
}
