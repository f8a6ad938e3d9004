/** Other people's data and tools. Tests that need them skip without them, but not in CI. */
import { existsSync, readFileSync } from 'node:fs';
import path from 'node:path';

const SHARED = process.env.USB_CCID_SHARED ?? path.resolve(__dirname, '../../../shared');

/** Returns `file`, or skips the test, saying why. Call it with the `this` of a test or hook. */
export function needFile(context, file) {
  if (existsSync(file)) return file;
  if (process.env.CI) throw new Error(`${file} is required in CI`);
  console.warn(`\n  skipped "${context.test.title}": ${file} is missing`);
  return context.skip();
}

export function sharedFile(context, name) {
  return needFile(context, path.join(SHARED, 'data', name));
}

export function sharedJson(context, name) {
  return JSON.parse(readFileSync(sharedFile(context, name), 'utf8'));
}

/** The rows of readers.jsonl: real readers' descriptors. */
export function sharedReaders(context) {
  const text = readFileSync(sharedFile(context, 'readers.jsonl'), 'utf8');
  return text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
}
