// Usage: node spec/support/build.cjs FOLDER
//
// Makes FOLDER a copy of the package without its types, with the compiled specs beside dist/lib.
const { copyFileSync, readdirSync, symlinkSync } = require('node:fs');
const path = require('node:path');
const { buildSync } = require('esbuild');
const ts = require('typescript');

const root = path.resolve(__dirname, '../..');
const folder = path.resolve(process.argv[2]);

copyFileSync(`${root}/package.json`, `${folder}/package.json`);
symlinkSync(`${root}/node_modules`, `${folder}/node_modules`);

// The product goes through the compiler that users get it from.
const { config } = ts.readConfigFile(`${root}/tsconfig.json`, ts.sys.readFile);
const { fileNames, options } = ts.parseJsonConfigFileContent(config, ts.sys, root, {
  outDir: `${folder}/dist`,
  declaration: false,
  noCheck: true,
  noResolve: true,
  noLib: true,
  types: [],
  // These maps lead to the sources wherever the code is loaded from.
  sourceMap: false,
  inlineSourceMap: true,
  sourceRoot: root,
});
const program = ts.createProgram(fileNames, options);
const errors = [...program.getSyntacticDiagnostics(), ...program.emit().diagnostics];
if (errors.length > 0) {
  console.error(ts.formatDiagnostics(errors, ts.createCompilerHost(options)));
  process.exit(1);
}

buildSync({
  entryPoints: readdirSync(`${root}/spec`, { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => `${root}/spec/${file}`),
  outdir: `${folder}/dist/spec`,
  format: 'cjs',
  target: 'es2022',
  sourcemap: 'inline',
  sourcesContent: false,
  logLevel: 'error',
});
