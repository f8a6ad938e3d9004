import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { expect } from 'chai';
import { built, ROOT } from '../support/built';

const PAGES = ['README.md', ...readdirSync(`${ROOT}/docs`).map((name) => `docs/${name}`)].map(
  (name) => ({ name, text: readFileSync(`${ROOT}/${name}`, 'utf8') }),
);

/** A block that follows `<!-- run -->` is run, and must print the text block after it. */
const EXAMPLES = PAGES.flatMap(({ name, text }) =>
  [...text.matchAll(/(<!-- run -->\s+)?```ts\n(.*?)```(?:\s+```text\n(.*?)```)?/gs)].map(
    ([, run, code, output], i) => ({
      file: `${path.basename(name, '.md')}-${i + 1}`,
      code,
      output: run && output,
    }),
  ),
);

/** It compiles only if `{ option: undefined }` does, for every option of these. */
const EVERY_OPTION_TAKES_UNDEFINED = `
  import type * as ccid from 'usb-ccid';
  import type * as capture from 'usb-ccid/capture';
  import type * as simulator from 'usb-ccid/simulator';
  import type pcsclite from 'usb-ccid/pcsclite';
  type Refusing<T> = T extends unknown
    ? { [K in keyof T]-?: {} extends Pick<T, K> ? (Record<K, undefined> extends Pick<T, K> ? never : K) : never }[keyof T]
    : never;
  type LastOf<F> = F extends (...all: any) => unknown ? NonNullable<[undefined, ...Required<Parameters<F>>][Required<Parameters<F>>['length']]> : never;
  type Methods =
    | ccid.Card['transmit' | 'reset' | 'pinStatus' | 'powerOff']
    | ccid.Reader['connect' | 'display' | 'readKeys'];
  declare const refusing: Refusing<
    | LastOf<Methods> | ccid.OpenOptions | ccid.WatchOptions | ccid.RecordOptions | ccid.Quirk
    | ccid.PinPad | ccid.PinLayout | ccid.PinOptions | ccid.ChangePinOptions | capture.ApduParts
    | capture.FixtureOptions | capture.ReplayOptions | capture.DecodeOptions | simulator.Fault
    | simulator.SimulateOptions | simulator.SimulatedCardOptions | simulator.ReaderModel
    | simulator.UsbIpOptions | pcsclite.Options | pcsclite.ConnectOptions
  >;
  export const none: never = refusing;
  export const seen: Refusing<{ signal?: AbortSignal }> = 'signal';`;

describe('the manual', function () {
  this.timeout(180_000);
  let check;
  before(() => {
    const folder = `${built()}/examples`;
    mkdirSync(folder);
    for (const { file, code } of EXAMPLES) writeFileSync(`${folder}/${file}.mts`, code);
    writeFileSync(`${folder}/optional.mts`, EVERY_OPTION_TAKES_UNDEFINED);
    const options = [
      '--strict',
      '--exactOptionalPropertyTypes',
      '--skipDefaultLibCheck',
      '--module',
      'node20',
      '--target',
      'es2022',
      '--types',
      'node,mocha',
    ];
    check = spawnSync(
      process.execPath,
      [
        '--no-turbo-inlining', // quicker for so short a run
        require.resolve('typescript/bin/tsc'),
        ...options,
        'optional.mts',
        ...EXAMPLES.map(({ file }) => `${file}.mts`),
      ],
      { cwd: folder, encoding: 'utf8' },
    );
  });

  it('has examples that type-check against the package', () => {
    expect(EXAMPLES.length).to.be.above(10);
    expect(check).to.include({ stdout: '', status: 0 });
  });

  for (const { file, output } of EXAMPLES.filter((example) => example.output)) {
    it(`${file} prints what it says`, () => {
      expect(
        execFileSync(process.execPath, [`${built()}/examples/${file}.mjs`], { encoding: 'utf8' }),
      ).to.equal(output);
    });
  }

  it('has command lines that work', () => {
    const lines = PAGES.flatMap(
      ({ text }) =>
        text.match(/^ccid (send|verify-pin|change-pin) .*--(simulate|preview).*$/gm) ?? [],
    ).filter((line) => !line.includes('--record'));
    expect(lines.length).to.be.above(4);
    for (const line of lines) {
      const args = line
        .match(/'[^']*'|\S+/g)
        .slice(1)
        .map((word) => word.replaceAll("'", ''));
      expect(
        spawnSync(process.execPath, [`${built()}/dist/tools/ccid/main.js`, ...args]).status,
        line,
      ).to.equal(0);
    }
  });

  it('lists the imports between folders as they are', () => {
    const folderOf = (file) => /^[^/.]+/.exec(file)[0];
    const { text } = PAGES.find(({ name }) => name === 'docs/architecture.md');
    const rows = [...text.matchAll(/^\| `([a-z\d]+)` +\|.*\|(.*)\|$/gm)];
    const listed = new Map(rows.map(([, folder, used]) => [folder, new Set(used.match(/\w+/g))]));
    const actual = new Map();
    for (const file of readdirSync(`${ROOT}/lib`, { recursive: true }).filter((it) =>
      /\/.*\.ts$|^index/.test(it),
    )) {
      const folder = folderOf(file);
      if (!actual.has(folder)) actual.set(folder, new Set());
      for (const [, name] of readFileSync(`${ROOT}/lib/${file}`, 'utf8').matchAll(
        /(?:from |require\()'(\.[^']*)'/g,
      )) {
        const used = folderOf(path.join(path.dirname(file), name));
        if (used !== folder && listed.has(used)) actual.get(folder).add(used);
      }
    }
    expect(actual).to.deep.equal(listed);
  });

  it('links only to pages and headings that exist, and the README lists every page', () => {
    for (const { name, text } of PAGES) {
      for (const [link, file, anchor] of text.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)) {
        const target = path.join(ROOT, file ? path.join(path.dirname(name), file) : name);
        expect(existsSync(target), `${name}: ${link}`).to.equal(true);
        if (!anchor) continue;
        const headings = readFileSync(target, 'utf8')
          .match(/^#+ .*/gm)
          .map((heading) =>
            heading
              .replace(/^#+ /, '')
              .toLowerCase()
              .replace(/[^\w -]/g, '')
              .replaceAll(' ', '-'),
          );
        expect(headings, `${name}: ${link}`).to.include(anchor);
      }
      if (name !== 'README.md') expect(PAGES[0].text).to.include(`(${name})`);
    }
  });
});
