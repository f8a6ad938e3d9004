/** What pcsc-tools' list of ATRs calls a card, where that list is installed. */
import { existsSync, readFileSync, statSync } from 'node:fs';
import { homedir } from 'node:os';

const LISTS = [
  // pcsc-tools keeps a newer copy here, or an empty file if it failed to fetch one.
  `${process.env.XDG_CACHE_HOME || `${homedir()}/.cache`}/smartcard_list.txt`,
  '/usr/local/share/pcsc/smartcard_list.txt',
  '/usr/share/pcsc/smartcard_list.txt',
];

/** An entry is an ATR, in which dots and classes stand for digits, and then names after a tab each. */
const ENTRY = /^(3[BF] (?:[0-9A-F .]|\[[0-9A-F,-]+\])*(?:\.\*)?)\r?\n((?:\t.*\r?\n?)+)/gm;

export function namesOf(atr: Buffer): string[] {
  const file = LISTS.find((path) => existsSync(path) && statSync(path).size > 0);
  if (!file) return [];
  const spaced = atr
    .toString('hex')
    .toUpperCase()
    .replace(/..(?!$)/g, '$& ');
  return [...readFileSync(file, 'utf8').matchAll(ENTRY)]
    .filter(([, pattern = '']) => fits(spaced, pattern.trim()))
    .flatMap(([, , names = '']) => names.trim().split(/\s*\n\s*/))
    .filter((name) => !/^https?:/.test(name));
}

function fits(atr: string, pattern: string): boolean {
  try {
    return new RegExp(`^${pattern}$`).test(atr);
  } catch {
    return false;
  }
}
