/** Puts a simulated PIV card together. */
import { createPrivateKey, KeyObject, X509Certificate } from 'node:crypto';
import { checkInteger, checkOptions } from '../../arguments';
import { CcidError } from '../../errors';
import type { Protocol } from '../../iso7816/atr';
import { type SimulatedCard, simulateCard } from '../card/card';
import { type Credential, PivApplication, type SlotName, slotNames } from './application';
import { selfSigned } from './certificate';
import { algorithmOf, defaultP256Key, defaultRsaKey } from './keys';
import { Pins } from './pins';

/** What {@link simulatePivCard} takes. */
export interface PivCardOptions {
  /** T=1 unless given. */
  protocol?: Protocol | undefined;
  /** Six to eight digits: `123456` unless given. */
  pin?: string | undefined;
  /** Eight digits: `12345678` unless given. */
  puk?: string | undefined;
  /** How many wrong tries block the PIN, and the PUK: 3 unless given. */
  tries?: number | undefined;
  /** RSA-2048 or P-256 private keys, as PEM or key objects, in place of the default ones. */
  keys?:
    Partial<Record<'9A' | '9C' | '9D' | '9E', KeyObject | string | Buffer | undefined>> | undefined;
  /** Their certificates, as PEM or DER. A key without one gets a self-signed one. */
  certificates?:
    Partial<Record<'9A' | '9C' | '9D' | '9E', string | Buffer | undefined>> | undefined;
}

/** What a data object's two bytes of length leave for it. */
const MAX_CERTIFICATE_LENGTH = 65_000;

/** Made when they are first used, which for the RSA key takes some tenths of a second. */
const defaults: Partial<Record<SlotName, Credential>> = {};

/**
 * Makes a PIV card that really signs. Slot 9A has an RSA-2048 key, and 9C, 9D and 9E have P-256 keys.
 * The default keys are the same everywhere and so are public: trust them only in tests.
 */
export function simulatePivCard(options: PivCardOptions = {}): SimulatedCard {
  checkOptions('simulatePivCard', options, [
    'protocol',
    'pin',
    'puk',
    'tries',
    'keys',
    'certificates',
  ]);
  const {
    protocol,
    pin = '123456',
    puk = '12345678',
    tries = 3,
    keys = {},
    certificates = {},
  } = options;
  if (typeof pin !== 'string' || !/^\d{6,8}$/.test(pin))
    refuse('pin must be a string of 6 to 8 digits');
  if (typeof puk !== 'string' || !/^\d{8}$/.test(puk)) refuse('puk must be a string of 8 digits');
  checkOptions('keys', keys, slotNames());
  checkOptions('certificates', certificates, slotNames());
  const own = new Map(
    slotNames().map((slot) => [slot, credentialOf(slot, keys[slot], certificates[slot])]),
  );
  const piv = new PivApplication(
    new Pins(pin, puk, checkInteger('tries', tries, 1, 15)),
    (slot) => own.get(slot) ?? (defaults[slot] ??= defaultOf(slot)),
  );
  const card = simulateCard({ protocol, application: (apdu) => piv.process(apdu) });
  return card.on('reset', () => piv.reset());
}

function defaultOf(slot: SlotName): Credential {
  return withCertificate(slot, slot === '9A' ? defaultRsaKey(slot) : defaultP256Key(slot));
}

function withCertificate(slot: SlotName, key: KeyObject): Credential {
  return { key, certificate: selfSigned(key, `usb-ccid test key ${slot}`) };
}

function credentialOf(
  slot: SlotName,
  given: KeyObject | string | Buffer | undefined,
  certificate: string | Buffer | undefined,
): Credential | undefined {
  if (given === undefined)
    return certificate === undefined
      ? undefined
      : refuse(`The certificate for ${slot} needs its key`);
  const key =
    given instanceof KeyObject
      ? given
      : read(`The key for ${slot} is not an unencrypted private key in PEM`, () =>
          createPrivateKey(given),
        );
  if (key.type !== 'private' || algorithmOf(key) === undefined)
    refuse(`The key for ${slot} must be a private key of RSA-2048 or P-256`);
  if (certificate === undefined) return withCertificate(slot, key);
  const x509 = read(
    `The certificate for ${slot} is neither PEM nor DER`,
    () => new X509Certificate(certificate),
  );
  if (!x509.checkPrivateKey(key)) refuse(`The certificate for ${slot} is not that of its key`);
  checkInteger(
    `The length of the certificate for ${slot}`,
    x509.raw.length,
    1,
    MAX_CERTIFICATE_LENGTH,
  );
  return { key, certificate: x509.raw };
}

function read<T>(fault: string, parse: () => T): T {
  try {
    return parse();
  } catch (cause) {
    throw new CcidError('INVALID_ARGUMENT', fault, { cause });
  }
}

function refuse(message: string): never {
  throw new CcidError('INVALID_ARGUMENT', message);
}
