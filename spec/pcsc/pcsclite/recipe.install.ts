/** Follows the recipe in docs/migrating.md with npm itself. It needs the registry: `npm run test:recipe`. */
import { expect } from 'chai';
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';

const ROOT = path.resolve(__dirname, '../../..');
const NFC_PCSC = require('../../../tools/peers/package.json').dependencies['nfc-pcsc'];

/** All that the recipe's PATH has: no compiler, make or Python. */
const PROGRAMS = ['node', 'npm', 'sh', 'mkdir'];

const APP = `
  const nfc = new (require('nfc-pcsc').NFC)();
  nfc.on('reader', (reader) => {
    reader.autoProcessing = false;
    reader.on('card', async () => {
      console.log(reader.name, (await reader.transmit(Buffer.of(0, 0x20, 0, 0x80), 2)).toString('hex'));
      nfc.close();
    });
  });`;

const DEVICES = `
  import pcsclite, { setDefaults } from 'usb-ccid/pcsclite';
  import { simulate } from 'usb-ccid/simulator';
  if (pcsclite.setDefaults !== setDefaults) throw new Error('The two imports differ');
  setDefaults({ devices: [simulate('acr83')] });`;

/** Written as for the real module's types, and then with ours by name. */
const TYPED = `
  import pcsclite from 'usb-ccid/pcsclite';
  const pcsc: pcsclite.PCSCLite = pcsclite();
  pcsc.on('reader', (reader) => {
    reader.on('status', function (status) {
      console.log(this.name, this.state ^ status.state, status.atr);
    });
    reader.connect({ share_mode: reader.SCARD_SHARE_SHARED }, (error, protocol) => {
      const code: number | undefined = error?.code;
      console.log(code, error?.cause.mayHaveRun);
      reader.transmit(Buffer.of(0), 2, protocol, (_, reply) => reply.readUInt16BE(0));
      reader.disconnect(reader.SCARD_LEAVE_CARD, (error) => console.log(error?.message));
      // @ts-expect-error: it takes bytes
      reader.transmit('00', 2, protocol, () => {});
    });
  });`;

describe('the recipe for nfc-pcsc', function () {
  this.timeout(300_000);
  let scratch, recipe;

  const shell = (cwd, script, PATH = path.join(scratch, 'bin')) =>
    execFileSync('/bin/sh', ['-ec', script], {
      cwd,
      env: { ...process.env, PATH },
      encoding: 'utf8',
      stdio: 'pipe',
      timeout: 240_000,
    }).trim();

  before(() => {
    scratch = mkdtempSync(path.join(tmpdir(), 'usb-ccid-recipe-'));
    mkdirSync(path.join(scratch, 'bin'));
    for (const name of PROGRAMS)
      symlinkSync(
        shell(ROOT, `command -v ${name}`, process.env.PATH),
        path.join(scratch, 'bin', name),
      );
    const packed = shell(
      ROOT,
      `npm pack --silent --pack-destination '${scratch}'`,
      process.env.PATH,
    );
    const [, commands] = /```sh\n(.*?)```/s.exec(
      readFileSync(path.join(ROOT, 'docs/migrating.md'), 'utf8'),
    );
    recipe = commands.replace(
      /install \.\.\/usb-ccid\S+/,
      `install ../${packed.split('\n').at(-1)}`,
    );
  });
  after(() => rmSync(scratch, { recursive: true }));

  function application(name) {
    const folder = path.join(scratch, name);
    mkdirSync(folder);
    const manifest = JSON.stringify({ name, dependencies: { 'nfc-pcsc': NFC_PCSC } });
    const files = {
      'package.json': manifest,
      'app.js': APP,
      'devices.mjs': DEVICES,
      'typed.mts': TYPED,
      'typed.cts': TYPED,
    };
    for (const [file, text] of Object.entries(files)) writeFileSync(path.join(folder, file), text);
    return folder;
  }

  function expectToRun(folder) {
    expect(shell(folder, 'node --import ./devices.mjs app.js')).to.equal('ACS ACR83U 00 00 63c3');
    expect(shell(folder, 'npm ls --all --parseable')).not.to.match(/\/(nan|bindings)$/m);
  }

  it('is needed: without it, the same installation fails', () => {
    expect(() => shell(application('plain'), 'npm install')).to.throw(/node-gyp/);
  });

  it('works for an application that was never installed, and gives it types', () => {
    const folder = application('new');
    shell(folder, recipe);
    expectToRun(folder);
    const tsc = `node '${ROOT}/node_modules/typescript/bin/tsc' --typeRoots '${ROOT}/node_modules/@types'`;
    expect(
      shell(folder, `${tsc} --noEmit --strict --module node20 typed.mts typed.cts || true`),
    ).to.equal('');
  });

  it('works for one that has the addon in its lockfile, and then with npm ci', () => {
    const folder = application('locked');
    shell(folder, 'npm install --ignore-scripts');
    shell(folder, recipe);
    expectToRun(folder);
    shell(folder, 'npm ci');
    expectToRun(folder);
  });
});
