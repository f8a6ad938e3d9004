import {
  createECDH,
  createHash,
  generateKeyPairSync,
  publicDecrypt,
  constants,
  verify,
  X509Certificate,
} from 'node:crypto';
import { expect } from 'chai';
import fc from 'fast-check';
import { openReader } from '../../../lib/index';
import { simulate, simulatePivCard } from '../../../lib/simulator/index';
import { bytes, seeded, throwsCode } from '../../support/assertions';
import { EVERY_MODE, PIV, useReaders } from '../../support/readers';

const block = (text) => Buffer.from(text.padEnd(8, '\xff'), 'latin1').toString('hex');
const login = (pin = '123456') => `0020008008${block(pin)}`;
const change = (header, a, b) => `${header}10${block(a)}${block(b)}`;
const TAGS = { '9a': '05', '9c': '0a', '9d': '0b', '9e': '01' };
const HASH = createHash('sha256').update('hello').digest();
const signing = (slot, hash = HASH) => `008711${slot}267c2482008120${hash.toString('hex')}00`;

describe('the simulated PIV card', () => {
  const { keep } = useReaders();

  async function open(options = {}, model = 'acr83') {
    const device = simulate(model, { card: simulatePivCard(options) });
    const card = await keep(await openReader({ device })).connect();
    const sw = async (...apdus) => {
      const all = [];
      for (const apdu of apdus) all.push((await card.transmit(apdu)).sw.toString(16));
      return all.join(' ');
    };
    async function certificate(slot) {
      const { data } = await card.transmit(`00cb3fff055c035fc1${TAGS[slot]}00`);
      return new X509Certificate(data.subarray(data.indexOf('3082', 0, 'hex'), -5));
    }
    return { device, card, sw, certificate };
  }

  for (const { model, protocol } of EVERY_MODE) {
    it(`signs with RSA after a PIN on the pad: ${protocol} on ${model}`, async () => {
      const { device, card, certificate } = await open({ protocol }, model);
      const input = Buffer.alloc(256, 0x5a);
      const data = Buffer.concat([bytes('7c820106 8200 81820100'), input]);
      const sign = () =>
        card.transmit({ cla: 0, ins: 0x87, p1: 7, p2: 0x9a, data, ne: 256 }, { chain: true });
      expect((await sign()).sw).to.equal(0x6982);
      device.keypad.press('123456', 'enter');
      expect(await card.verifyPin(PIV)).to.include({ status: 'ok' });
      const key = { key: (await certificate('9a')).publicKey, padding: constants.RSA_NO_PADDING };
      expect(publicDecrypt(key, (await sign()).data.subarray(8))).to.deep.equal(input);
    });
  }

  it('has self-signed certificates, and the same keys in every release', async () => {
    const { certificate } = await open();
    const prints = [];
    for (const slot in TAGS) {
      const x509 = await certificate(slot);
      expect(x509.verify(x509.publicKey), slot).to.equal(true);
      prints.push(x509.fingerprint256.slice(0, 11));
    }
    expect(prints).to.deep.equal(['0E:81:E1:25', 'D5:9C:44:B6', '63:D5:6C:FF', 'B4:3D:CD:F0']);
  });

  it('makes P-256 signatures that verify, and agrees on keys', async () => {
    const { card, certificate, sw } = await open();
    const { publicKey } = await certificate('9e');
    await fc.assert(
      fc.asyncProperty(fc.uint8Array(), async (message) => {
        const { data } = await card.transmit(
          signing('9e', createHash('sha256').update(message).digest()),
        );
        expect(verify('sha256', message, publicKey, data.subarray(4))).to.equal(true);
      }),
      seeded(300),
    );
    const ours = createECDH('prime256v1');
    const agreeing = (point) => `0087119d477c4582008541${point}00`;
    expect(await sw(login(), agreeing('04'.padEnd(130, '1')))).to.equal('9000 6a80');
    const { data } = await card.transmit(agreeing(ours.generateKeys('hex')));
    const theirs = (await certificate('9d')).publicKey.export({ type: 'spki', format: 'der' });
    expect(data.subarray(4)).to.deep.equal(ours.computeSecret(theirs.subarray(-65)));
  });

  it('wants the PIN once for 9D, and right before each use of 9C', async () => {
    const { sw, card } = await open();
    expect(await sw(signing('9d'), login(), signing('9c'), signing('9c'), signing('9d'))).to.equal(
      '6982 9000 9000 6982 9000',
    );
    expect(await sw(login(), '00cb3fff035c017e00', signing('9c'))).to.equal('9000 9000 6982');
    expect(await sw('00a4040005a000000308', '00a4040005a000000999', signing('9d'))).to.equal(
      '9000 6a82 9000',
    );
    expect(await sw('0020ff80', signing('9d'), login())).to.equal('9000 6982 9000');
    await card.reset();
    expect(await sw(signing('9d'))).to.equal('6982');
  });

  it('counts tries, blocks, and is unblocked by the PUK', async () => {
    const { sw } = await open();
    const wrong = login('000000');
    expect(await sw(login(), wrong, '00200080', login(), '00200080')).to.equal(
      '9000 63c2 63c2 9000 9000',
    );
    expect(await sw(login('12345'), login('12345a'), '0020008006313233343536')).to.equal(
      '6a80 6a80 6a80',
    );
    expect(await sw(wrong, wrong, wrong, login(), '00200080')).to.equal('63c2 63c1 63c0 6983 6983');
    const unblock = (puk, pin) => change('002c0080', puk, pin);
    expect(await sw(unblock('00000000', '654321'), unblock('12345678', '654'))).to.equal(
      '63c2 6a80',
    );
    expect(await sw(unblock('12345678', '654321'), '00200080', login('654321'))).to.equal(
      '9000 63c3 9000',
    );
  });

  it('changes the PIN and the PUK', async () => {
    const { sw } = await open({ pin: '87654321', puk: '11111111', tries: 5 });
    const pin = (a, b) => change('00240080', a, b);
    expect(await sw(pin('000000', '222222'), pin('87654321', '22'), '00200080')).to.equal(
      '63c4 6a80 63c4',
    );
    expect(await sw(pin('87654321', '222222'), '00200080', login('222222'))).to.equal(
      '9000 9000 9000',
    );
    expect(
      await sw(
        change('00240081', '11111111', 'abcdefgh'),
        change('002c0080', 'abcdefgh', '333333'),
      ),
    ).to.equal('9000 9000');
  });

  it('refuses what the standard has it refuse', async () => {
    const { sw } = await open();
    for (const [apdu, expected] of Object.entries({
      '80a40400': '6e00',
      '00b0000000': '6d00',
      '00c0000000': '6985',
      '10cb3fff015c': '6884',
      '00cb0000035c017e': '6a86',
      '00cb3fff025c81': '6a80',
      '00cb3fff055c035fc109': '6a82',
      '00200000': '6a88',
      '00200180': '6a86',
      '0020ff800100': '6a80',
      '00240000': '6a88',
      '00240180': '6a86',
      '00240080': '6a80',
      '002c0081': '6a88',
      '0087079e027c00': '6a86',
      '0087119b027c00': '6a86',
      '0087119e047c028200': '6a80',
      '0087119e057c03810100': '6a80',
    }))
      expect(await sw(apdu), apdu).to.equal(expected);
  });

  it("takes the user's keys and certificates, and refuses those that do not fit", async () => {
    const pair = (namedCurve) => generateKeyPairSync('ec', { namedCurve });
    const { privateKey, publicKey } = pair('P-256');
    const keys = { '9A': privateKey.export({ type: 'pkcs8', format: 'pem' }) };
    const made = await (await open({ keys })).certificate('9a');
    expect(made.publicKey.equals(publicKey)).to.equal(true);
    const moved = await open({ keys: { '9E': privateKey }, certificates: { '9E': `${made}` } });
    expect((await moved.certificate('9e')).subject).to.equal('CN=usb-ccid test key 9A');
    for (const [options, cause] of [
      [{ keys: { '9a': privateKey } }, /no option '9a'/],
      [{ keys: { '9A': publicKey } }, /must be a private key/],
      [{ keys: { '9A': pair('P-384').privateKey } }, /RSA-2048 or P-256/],
      [{ keys: { '9A': 'key.pem' } }, /in PEM/],
      [{ keys, certificates: { '9A': 'x' } }, /neither PEM nor DER/],
      [
        { keys: { '9A': pair('P-256').privateKey }, certificates: { '9A': made.raw } },
        /not that of its key/,
      ],
      [{ certificates: { '9A': made.raw } }, /needs its key/],
      [{ pin: '1234' }, /6 to 8 digits/],
      [{ puk: 12345678 }, /8 digits/],
    ])
      throwsCode(() => simulatePivCard(options), 'INVALID_ARGUMENT', cause);
  });
});
