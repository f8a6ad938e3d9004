// Usage: node tools/prune.mjs
//
// Removes from dist/lib the declarations that no entry point's types lead to.
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import path from 'node:path';

const root = path.resolve(import.meta.dirname, '..');
const { exports } = JSON.parse(readFileSync(path.join(root, 'package.json'), 'utf8'));
const reached = new Set(
  Object.values(exports)
    .filter((file) => file.endsWith('.js'))
    .map((file) => path.join(root, file.replace(/js$/, 'd.ts'))),
);
for (const file of reached) {
  for (const [, name] of readFileSync(file, 'utf8').matchAll(
    /(?:from |import\()['"](\.[^'"]*)['"]/g,
  )) {
    reached.add(path.resolve(path.dirname(file), `${name}.d.ts`));
  }
}

const lib = path.join(root, 'dist/lib');
for (const name of readdirSync(lib, { recursive: true })) {
  const file = path.join(lib, name);
  if (file.endsWith('.d.ts') && !reached.has(file)) rmSync(file);
}
