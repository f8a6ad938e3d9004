import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { ROOT } from '../support/built';

export const PAGES = [
  'README.md',
  ...readdirSync(`${ROOT}/docs`).map((name) => `docs/${name}`),
].map((name) => ({ name, text: readFileSync(`${ROOT}/${name}`, 'utf8') }));

/** A block that follows `<!-- run -->` is run as it is, as JavaScript, and must print the text block after it. */
export const EXAMPLES = PAGES.flatMap(({ name, text }) =>
  [...text.matchAll(/(<!-- run -->\s+)?```ts\n(.*?)```(?:\s+```text\n(.*?)```)?/gs)].map(
    ([, run, code, output], i) => ({
      file: `${path.basename(name, '.md')}-${i + 1}`,
      code,
      output: run && output,
    }),
  ),
);
