/** The package as users install it. It needs the npm registry, so `npm test` leaves it out. */
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { expect } from 'chai';
import { ROOT } from '../support/built';

const env = {
  ...process.env,
  CC: 'false',
  CXX: 'false',
  MAKE: 'false',
  npm_config_prefer_offline: 'true',
};
const run = (cwd, command, ...args) =>
  execFileSync(command, args, { cwd, env, encoding: 'utf8', stdio: 'pipe' });
const tool = (name) => `${ROOT}/node_modules/.bin/${name}`;

const PROGRAM = `
  import { CcidError, openReader, type Card } from 'usb-ccid';
  import { replay } from 'usb-ccid/capture';
  import pcsclite from 'usb-ccid/pcsclite';
  import { simulate } from 'usb-ccid/simulator';
  async function main(): Promise<void> {
    await using reader = await openReader({ device: simulate('acr83') });
    const card: Card = await reader.connect();
    // @ts-expect-error The types are real.
    void (() => card.transmit(1));
    const missing = await replay('missing').catch((error) => error instanceof CcidError);
    console.log((await card.transmit('00 84 00 00 08')).sw, missing, typeof pcsclite);
  }
  void main();`;

describe('the package', function () {
  this.timeout(300_000);
  let folder;
  let packed;
  before(() => {
    folder = mkdtempSync(`${tmpdir()}/usb-ccid-package-`);
    [packed] = JSON.parse(run(ROOT, 'npm', 'pack', '--json', '--pack-destination', folder));
  });
  after(() => rmSync(folder, { recursive: true }));

  it('holds only what users need', () => {
    const wanted =
      /^(dist\/(lib|tools\/ccid)\/.*\.js(\.map)?|(dist\/)?lib\/.*\.ts|tools\/ccid\/.*\.ts|docs\/[\w-]+\.md|README\.md|LICENSE|package\.json)$/;
    expect(packed.files.map(({ path }) => path).filter((path) => !wanted.test(path))).to.deep.equal(
      [],
    );
  });

  it('holds each module once, with its source', () => {
    const names = (pattern) => packed.files.flatMap(({ path }) => pattern.exec(path)?.[1] ?? []);
    expect(names(/^dist\/(.*)\.js$/)).to.have.members(names(/^((?:lib|tools)\/.*)\.ts$/));
  });

  it('passes publint and Are The Types Wrong', () => {
    expect(
      run(folder, tool('publint'), '--strict', '--level', 'warning', packed.filename),
    ).to.include('All good');
    expect(run(folder, tool('attw'), packed.filename)).to.include('No problems found');
  });

  for (const source of ['a tarball', 'a git URL']) {
    it(`installs from ${source} with no compiler, and works by require, import and ccid`, () => {
      const app = `${folder}/${source.split(' ')[1]}`;
      mkdirSync(app);
      writeFileSync(`${app}/package.json`, '{}');
      run(
        app,
        'npm',
        'install',
        source === 'a tarball' ? `../${packed.filename}` : `git+file://${ROOT}`,
      );
      expect(readdirSync(`${app}/node_modules/usb`)).not.to.include('build');

      for (const extension of ['cts', 'mts']) writeFileSync(`${app}/main.${extension}`, PROGRAM);
      run(
        app,
        tool('tsc'),
        '--strict',
        '--module',
        'node20',
        '--target',
        'es2022',
        'main.cts',
        'main.mts',
      );
      for (const extension of ['cjs', 'mjs'])
        expect(run(app, process.execPath, `main.${extension}`)).to.equal('36864 true function\n');
      expect(
        run(app, 'node_modules/.bin/ccid', 'send', '--simulate', '--verbose', '00b0000002'),
      ).to.equal('00009000\n');

      const failing =
        "try { require('usb-ccid').parseAtr('00') } catch (e) { console.log(e.stack) }";
      const stack = run(app, process.execPath, '--enable-source-maps', '-e', failing);
      const [, file, line] = /\((\S+\.ts):(\d+)/.exec(stack);
      expect(readFileSync(file, 'utf8').split('\n')[line - 1]).to.include('new CcidError');
    });
  }
});
