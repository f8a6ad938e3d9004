// Usage: node tools/bundle.mjs DIST
//
// Puts every module that lib/index.ts imports into DIST/lib/driver.js, because finding and reading
// them one by one is most of the driver's start. What tsc wrote for each becomes a few lines that
// lead there, so the package still has one copy of each module.
import { rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { build } from 'esbuild';

const source = path.resolve(import.meta.dirname, '../lib');
const target = path.resolve(process.argv[2], 'lib');
const require = createRequire(import.meta.url);

const between = (folder, file) => `./${path.relative(folder, file)}`;

/** What is loaded by `require` is loaded on first use, and stays a file of its own. */
const lazy = {
  name: 'lazy',
  setup: ({ onResolve }) =>
    onResolve({ filter: /^\./ }, ({ kind, resolveDir, path: name }) =>
      kind === 'require-call'
        ? { external: true, path: between(source, path.join(resolveDir, name)) }
        : undefined,
    ),
};

const options = {
  absWorkingDir: source,
  bundle: true,
  platform: 'node',
  target: 'node20',
  packages: 'external',
  // lib/bundle-check.ts would pass for dead code.
  treeShaking: false,
  plugins: [lazy],
  outfile: `${target}/driver.js`,
};

const { metafile } = await build({
  ...options,
  entryPoints: ['index.ts'],
  metafile: true,
  write: false,
});
const files = Object.keys(metafile.inputs).map((file) => file.replace(/\.ts$/, ''));
// The entry point first, which keeps the order in which the modules run.
const modules = [...new Set(['index', ...files])].map((name, i) => ({
  name,
  id: `m${i}`,
  exports: Object.keys(require(`${target}/${name}.js`)),
}));

const contents = modules.map(({ name, id, exports }) => {
  const members = exports.map((each) => `${each}: ${id}.${each}`);
  return `import * as ${id} from './${name}'; import './${name}'; export const ${id}_ = () => ({ ${members} });`;
});
await build({
  ...options,
  stdin: { contents: contents.join('\n'), resolveDir: source },
  banner: { js: "'use strict';" },
  sourcemap: true,
  sourcesContent: false,
});

for (const { name, id, exports } of modules) {
  const file = `${target}/${name}.js`;
  const lines = [
    `const bundled = require('${between(path.dirname(file), options.outfile)}').${id}_();`,
    "Object.defineProperty(exports, '__esModule', { value: true });",
    // In this form, Node finds the names for `import`.
    ...exports.map((each) => `exports.${each} = bundled.${each};`),
  ];
  writeFileSync(file, `${lines.join('\n')}\n`);
  rmSync(`${file}.map`, { force: true });
}
