// Usage: node tools/bundle.mjs DIST [--sourcemap]
//
// Replaces tsc's DIST/lib/index.js with the whole driver in one file: finding and loading seventy
// modules would be most of a short process's time.
import path from 'node:path';
import { build } from 'esbuild';

const root = path.resolve(import.meta.dirname, '..');

/** These stay tsc's: there must be one CcidError for all entry points, and the others load on first use. */
const SHARED = {
  errors: './errors.js',
  'worker-device': './usb/worker-device.js',
  recorder: './capture/record/recorder.js',
};

/** Dozens of modules import these, and esbuild would require() them once for each. */
const COMMON = { './errors.js': 'CcidError, hasCode, messageOf', 'binary-parser': 'Parser' };

function setup({ onResolve, onLoad }) {
  onResolve({ filter: /./ }, (wanted) => {
    const target = SHARED[path.basename(wanted.path)] ?? wanted.path;
    if (target in COMMON && wanted.namespace === 'file')
      return { path: target, namespace: 'common' };
    return target in COMMON || target !== wanted.path
      ? { path: target, external: true }
      : undefined;
  });
  onLoad({ filter: /./, namespace: 'common' }, (common) => ({
    contents: `export { ${COMMON[common.path]} } from '${common.path}';`,
  }));
}

await build({
  entryPoints: [path.join(root, 'lib/index.ts')],
  outfile: path.resolve(process.argv[2], 'lib/index.js'),
  absWorkingDir: root,
  bundle: true,
  packages: 'external',
  platform: 'node',
  target: 'node20',
  sourcemap: process.argv.includes('--sourcemap'),
  plugins: [{ name: 'shared', setup }],
});
