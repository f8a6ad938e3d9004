/** The real packages, which tools/peers/install builds. */
import { cpSync, mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import path from 'node:path';
import { needFile } from '../../support/shared';

const CACHE = process.env.XDG_CACHE_HOME || path.join(homedir(), '.cache');
const PEERS = process.env.USB_CCID_PEERS || path.join(CACHE, 'usb-ccid/peers');

export const DROP_IN = path.resolve(__dirname, '../../../lib/pcsc/pcsclite');

/** A package's folder, or skips the test. */
export function peer(context, name) {
  needFile(context, path.join(PEERS, 'built'));
  return path.join(PEERS, 'node_modules', name);
}

/** A new folder in which nfc-pcsc, as published, finds the drop-in as `@pokusew/pcsclite`. */
export function nfcOnDropIn(context) {
  const source = peer(context, 'nfc-pcsc');
  const folder = mkdtempSync(path.join(tmpdir(), 'usb-ccid-nfc-'));
  const shim = path.join(folder, 'node_modules/@pokusew/pcsclite');
  cpSync(source, path.join(folder, 'node_modules/nfc-pcsc'), { recursive: true });
  mkdirSync(shim, { recursive: true });
  writeFileSync(`${shim}/index.js`, `module.exports = require(${JSON.stringify(DROP_IN)});`);
  return folder;
}
