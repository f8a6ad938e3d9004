// Usage: node spec/support/build.cjs FOLDER
//
// Makes FOLDER a copy of the package, with the compiled specs beside dist/lib.
const { copyFileSync, symlinkSync } = require('node:fs');
const path = require('node:path');
const ts = require('typescript');

const root = path.resolve(__dirname, '../..');
const folder = path.resolve(process.argv[2]);

function compile(files, overrides) {
  const { config } = ts.readConfigFile(`${root}/tsconfig.json`, ts.sys.readFile);
  const { fileNames, options } = ts.parseJsonConfigFileContent(
    { ...config, ...files },
    ts.sys,
    root,
    {
      outDir: `${folder}/dist`,
      noCheck: true,
      // These maps lead to the sources wherever the code is loaded from.
      sourceMap: false,
      inlineSourceMap: true,
      sourceRoot: root,
      ...overrides,
    },
  );
  const program = ts.createProgram(fileNames, options);
  const errors = [...program.getSyntacticDiagnostics(), ...program.emit().diagnostics];
  if (errors.length === 0) return;
  console.error(ts.formatDiagnostics(errors, ts.createCompilerHost(options)));
  process.exit(1);
}

copyFileSync(`${root}/package.json`, `${folder}/package.json`);
symlinkSync(`${root}/node_modules`, `${folder}/node_modules`);
compile();
compile({ include: ['spec'] }, { declaration: false, noResolve: true, noLib: true, types: [] });
