/** The package as users install it. It needs the npm registry, so `npm test` leaves it out. */
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { application, blocksOf, installed, packed, scratch, shell } from '../install/support';
import { ROOT } from '../support/built';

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

const BUNDLED = `
  import { openReader } from 'usb-ccid';
  import { simulate } from 'usb-ccid/simulator';
  const reader = await openReader({ device: simulate('acr83') });
  console.log((await (await reader.connect()).transmit('00 84 00 00 08')).sw);
  await reader.close();`;

/** With no reader here, the two steps of opening one that need a file are called directly. */
const OPEN = `
  try { require('./node_modules/usb-ccid/dist/lib/usb/libusb').openInThisThread({}); }
  catch (error) { console.log(error.message); }`;
const OPEN_IN_WORKER = `
  require('./node_modules/usb-ccid/dist/lib/usb/worker-device').openInWorker({})
    .catch((error) => console.log(error.message));`;

const GIT_URL = `git+file://${ROOT}`;

describe('the package', function () {
  this.timeout(300_000);

  it('holds only what users need', () => {
    const wanted =
      /^(dist\/(lib|tools\/ccid)\/.*\.js(\.map)?|(dist\/)?lib\/.*\.ts|tools\/ccid\/.*\.ts|docs\/[\w-]+\.(md|svg)|examples\/signing-service\/(test\/)?[\w.]+|pcsclite\/(index\.(js|d\.ts)|package\.json)|README\.md|LICENSE|package\.json)$/;
    expect(
      packed()
        .files.map(({ path }) => path)
        .filter((path) => !wanted.test(path)),
    ).to.deep.equal([]);
  });

  it('holds each module once, with its source', () => {
    const names = (pattern) => packed().files.flatMap(({ path }) => pattern.exec(path)?.[1] ?? []);
    const sources = names(/^((?:lib|tools)\/.*)\.ts$/);
    expect(names(/^dist\/(.*)\.js$/)).to.have.members([...sources, 'lib/driver']);
    const code = execFileSync('tar', ['-xzOf', packed().filename, '--wildcards', '*.js'], {
      cwd: scratch(),
      maxBuffer: Infinity,
    });
    expect(code.toString().match(/class (CcidError )?extends Error/g)).to.have.length(1);
  });

  it('passes publint and Are The Types Wrong', () => {
    const { filename } = packed();
    expect(shell(scratch(), `${tool('publint')} --strict --level warning ${filename}`)).to.include(
      'All good',
    );
    expect(shell(scratch(), `${tool('attw')} ${filename}`)).to.include('No problems found');
  });

  function expectToWork(app) {
    for (const extension of ['cts', 'mts']) writeFileSync(`${app}/main.${extension}`, PROGRAM);
    shell(app, `${tool('tsc')} --strict --module node20 --target es2022 main.cts main.mts`);
    for (const extension of ['cjs', 'mjs'])
      expect(shell(app, `node main.${extension}`)).to.equal('36864 true function');
    expect(shell(app, 'node_modules/.bin/ccid send --simulate --verbose 00b0000002')).to.equal(
      '00009000',
    );
    expect(shell(app, 'node_modules/.bin/ccid doctor || true')).to.match(
      /libusb (loads|does not start)/,
    );

    const failing = "try { require('usb-ccid').parseAtr('00') } catch (e) { console.log(e.stack) }";
    const [, file, line] = /\((\S+\.ts):(\d+)/.exec(
      shell(app, `node --enable-source-maps -e "${failing}"`),
    );
    expect(readFileSync(file, 'utf8').split('\n')[line - 1]).to.include('new CcidError');
  }

  for (const source of ['a tarball', 'a git URL']) {
    it(`installs from ${source} with no compiler, and works by require, import and ccid`, () => {
      const app = application();
      shell(app, `npm install ${source === 'a tarball' ? `../${packed().filename}` : GIT_URL}`);
      expect(readdirSync(`${app}/node_modules/usb`)).not.to.include('build');
      expectToWork(app);
    });
  }

  for (const manager of ['pnpm@10', 'pnpm@12']) {
    it(`installs from a tarball with ${manager}, as the manual says`, () => {
      const app = application();
      shell(app, blocksOf('deploying.md', 'pnpm').sh, { manager });
      expectToWork(app);
    });
  }

  // Not pnpm 12, which fetches an npm of its own for this and needs a registry that signs packages.
  it("installs from a git URL with pnpm, given the lines that pnpm's error prints", () => {
    const [app, manager] = [application(), 'pnpm@10'];
    const refusal = shell(app, `! pnpm add ${GIT_URL} 2>&1`, { manager });
    writeFileSync(`${app}/pnpm-workspace.yaml`, /^onlyBuiltDependencies:\n.*/m.exec(refusal)[0]);
    shell(app, `pnpm add --allow-build=usb ${GIT_URL}`, { manager });
    expect(shell(app, 'node_modules/.bin/ccid send --simulate 00b0000002')).to.equal('00009000');
  });

  describe('without a binary that loads', () => {
    it('runs the simulator, and says how to compile one', () => {
      const app = application({ 'open.cjs': OPEN });
      shell(app, `npm install --ignore-scripts ../${packed().filename}`);
      rmSync(`${app}/node_modules/usb/prebuilds`, { recursive: true });
      expect(shell(app, 'node_modules/.bin/ccid send --simulate 00b0000002')).to.equal('00009000');
      for (const command of ['node open.cjs', 'node_modules/.bin/ccid doctor || true'])
        expect(shell(app, command)).to.match(/No native build.*libudev-dev.*npm rebuild usb/s);
    });
  });

  describe('under esbuild', () => {
    let app, esbuild;
    before(() => {
      app = application({ 'app.mjs': BUNDLED, 'open.cjs': OPEN, 'worker.cjs': OPEN_IN_WORKER });
      shell(app, `npm install ../${packed().filename}`);
      esbuild = `${installed('esbuild@0.28')}/.bin/esbuild`;
    });

    it('works when it is left external, as the manual says', () => {
      shell(app, blocksOf('deploying.md', 'Bundlers').sh.replace('esbuild', esbuild));
      expect(shell(app, 'node bundle.mjs')).to.equal('36864');
    });

    it('fails inside an ES module with the remedy', () => {
      shell(app, `${esbuild} app.mjs --bundle --platform=node --format=esm --outfile=whole.mjs`);
      expect(shell(app, '! node whole.mjs 2>&1')).to.match(/^\w*Error: .*--external:usb-ccid/m);
    });

    it('gives the remedy when a bundle looks for libusb or the worker', () => {
      const banner = `--banner:js="import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);"`;
      for (const [file, options] of [
        ['out/a.cjs', 'open.cjs'],
        ['out/b.mjs', `open.cjs --format=esm ${banner}`],
        ['out/c.cjs', 'worker.cjs --external:usb'],
      ]) {
        shell(app, `${esbuild} ${options} --bundle --platform=node --outfile=${file}`);
        expect(shell(app, `node ${file}`), options).to.include('--external:usb-ccid');
      }
    });
  });
});
