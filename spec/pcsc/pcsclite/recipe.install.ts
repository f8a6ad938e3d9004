/** Follows the recipe in docs/migrating.md with npm and pnpm. It needs the registry: `npm run test:recipe`. */
import { expect } from 'chai';
import { copyFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { application, blocksOf, packed, shell } from '../../install/support';
import { ROOT } from '../../support/built';

const NFC_PCSC = require('../../../tools/peers/package.json').dependencies['nfc-pcsc'];

/** Each asks for another name or range: the fork at ^0.6.0 and ^0.4.18, pcsclite at ^1.0.0 and ^0.5.0. */
const LIBRARIES = {
  'nfc-pcsc': NFC_PCSC,
  'on-old-fork': 'npm:smartcard@1.0.29',
  'on-pcsclite': 'npm:smartcard@1.0.32',
  'on-old-pcsclite': 'npm:smartcard@1.0.23',
};

/** What the first release told users to do, and their projects still hold. */
const RELEASED_RECIPE = `
  mkdir pcsclite
  echo '{ "name": "@pokusew/pcsclite", "version": "0.6.0" }' > pcsclite/package.json
  echo "module.exports = require('usb-ccid/pcsclite');" > pcsclite/index.js
  npm pkg set 'dependencies.@pokusew/pcsclite=file:pcsclite'`;

const SMARTCARD_APP = `
  const devices = new (require(process.argv[2]).Devices)();
  devices.on('device-activated', ({ device }) =>
    device.on('card-inserted', async ({ card }) => {
      console.log(device.name, (await card.issueCommand('00200080')).toString('hex'));
      devices.pcsc.close();
    }));`;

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

describe('the recipe for libraries on pcsclite', function () {
  this.timeout(300_000);
  const ANSWER = 'ACS ACR83U 00 00 63c3';
  const { sh, yaml } = blocksOf('migrating.md', 'Running nfc-pcsc unmodified');

  const applicationOn = (dependencies) =>
    application({
      'package.json': JSON.stringify({ name: 'app', dependencies }),
      'app.js': APP,
      'smartcard.js': SMARTCARD_APP,
      'devices.mjs': DEVICES,
      'typed.mts': TYPED,
      'typed.cts': TYPED.replace('usb-ccid/pcsclite', 'pcsclite'),
    });

  function follow(app, manager) {
    if (manager.startsWith('npm')) return shell(app, sh, { manager });
    writeFileSync(`${app}/pnpm-workspace.yaml`, yaml);
    return shell(app, `pnpm add ../${packed().filename}`, { manager });
  }

  function expectToRun(app, libraries = Object.keys(LIBRARIES)) {
    for (const name of libraries) {
      const program = name === 'nfc-pcsc' ? 'app.js' : `smartcard.js ${name}`;
      expect(shell(app, `node --import ./devices.mjs ${program}`), name).to.equal(ANSWER);
    }
  }

  it('is needed: without it, the same installation fails', () => {
    expect(() => shell(applicationOn({ 'nfc-pcsc': NFC_PCSC }), 'npm install')).to.throw(
      /node-gyp/,
    );
  });

  for (const manager of ['npm@10', 'npm@11', 'pnpm@10', 'pnpm@12']) {
    const [command] = manager.split('@');

    it(`works with ${manager} on an application that was never installed, and from its lockfile`, () => {
      const app = applicationOn(LIBRARIES);
      follow(app, manager);
      expectToRun(app);
      rmSync(`${app}/node_modules`, { recursive: true });
      shell(app, command === 'npm' ? 'npm ci' : 'pnpm install --frozen-lockfile', { manager });
      expectToRun(app);
    });

    it(`works with ${manager} on one that has the addons, and survives an upgrade`, () => {
      const names = ['nfc-pcsc', 'on-old-pcsclite'];
      const app = applicationOn(Object.fromEntries(names.map((name) => [name, LIBRARIES[name]])));
      shell(app, `${command} install --ignore-scripts`, { manager });
      follow(app, manager);
      expectToRun(app, names);
      copyFileSync(`${app}/../${packed().filename}`, `${app}/next.tgz`);
      shell(
        app,
        command === 'npm' ? 'npm install ./next.tgz && npm ls --all' : 'pnpm add ./next.tgz',
        { manager },
      );
      expectToRun(app, names);
      expect(readdirSync(`${app}/node_modules`)).not.to.include('nan');
    });
  }

  it('works with npm on one that has two versions of an addon, after what the manual says to do', () => {
    const app = applicationOn(LIBRARIES);
    shell(app, 'npm install --ignore-scripts');
    shell(app, sh);
    shell(app, 'npm ls --all || { rm -r package-lock.json node_modules; npm install; }');
    expectToRun(app);
  });

  it('gives types, under the old name too with pnpm', () => {
    const app = applicationOn({ pcsclite: '^1.0.0' });
    follow(app, 'pnpm@12');
    const tsc = `node '${ROOT}/node_modules/typescript/bin/tsc' --noEmit --strict --module node20`;
    expect(shell(app, `${tsc} typed.mts typed.cts || true`)).to.equal('');
  });

  it('still works as it was first released, and can be followed on top of that', () => {
    const app = applicationOn({ 'nfc-pcsc': NFC_PCSC });
    shell(app, `${RELEASED_RECIPE}\nnpm install ../${packed().filename}`);
    expectToRun(app, ['nfc-pcsc']);
    follow(app, 'npm@11');
    expectToRun(app, ['nfc-pcsc']);
  });
});
