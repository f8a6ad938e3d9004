/** The project as users get it, compiled once for each run of the tests. */
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';

export const ROOT = path.resolve(__dirname, '../..');
let folder = process.env.USB_CCID_BUILD;

/**
 * A folder with package.json and dist, in which `usb-ccid` resolves to that build. Under `npm test`
 * all specs share it. Otherwise the first call compiles, which takes some seconds.
 */
export function built() {
  if (folder) return folder;
  const made = mkdtempSync(path.join(tmpdir(), 'usb-ccid-built-'));
  process.once('exit', () => rmSync(made, { recursive: true }));
  execFileSync(process.execPath, [`${__dirname}/build.cjs`, made], { stdio: 'inherit' });
  return (folder = made);
}

/** The `cwd` for a child process, which can then `require('./lib')` or run `tools/ccid/main.js`. */
export const dist = () => path.join(built(), 'dist');
