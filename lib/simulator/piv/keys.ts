/** A PIV card's private keys: the raw operations, and default keys that are the same in every process. */
import {
  checkPrimeSync,
  constants,
  createECDH,
  createHash,
  createHmac,
  createPrivateKey,
  type ECDH,
  type KeyObject,
  privateDecrypt,
} from 'node:crypto';
import { integer, tlv } from './tlv';

/** The algorithm identifiers of NIST SP 800-78. */
export const Algorithm = { rsa2048: 0x07, p256: 0x11 } as const;

const RSA_LENGTH = 256;
const RSA_EXPONENT = 65_537n;
const P256 = 'prime256v1';
const P256_LENGTH = 32;
const P256_ORDER = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;

const toNumber = (bytes: Buffer): bigint => BigInt(`0x0${bytes.toString('hex')}`);

function toBytes(value: bigint, length = Math.ceil(value.toString(16).length / 2)): Buffer {
  return Buffer.from(value.toString(16).padStart(2 * length, '0'), 'hex');
}

/** By the extended Euclidean algorithm. */
function inverse(value: bigint, modulus: bigint): bigint {
  let [remainder, next, factor, nextFactor] = [value % modulus, modulus, 1n, 0n];
  while (next !== 0n) {
    const quotient = remainder / next;
    [remainder, next] = [next, remainder - quotient * next];
    [factor, nextFactor] = [nextFactor, factor - quotient * nextFactor];
  }
  return (factor + modulus) % modulus;
}

export function algorithmOf(key: KeyObject): number | undefined {
  const { modulusLength, namedCurve } = key.asymmetricKeyDetails ?? {};
  if (key.asymmetricKeyType === 'rsa' && modulusLength === 8 * RSA_LENGTH) return Algorithm.rsa2048;
  return namedCurve === P256 ? Algorithm.p256 : undefined;
}

/** RSA on a block that the host has padded, or ECDSA on its hash. Nothing if the input does not fit. */
export function operate(key: KeyObject, input: Buffer): Buffer | undefined {
  if (key.asymmetricKeyType === 'ec')
    return input.length > 0 && input.length <= P256_LENGTH ? signHash(key, input) : undefined;
  if (input.length !== RSA_LENGTH) return undefined;
  return attempt(() => privateDecrypt({ key, padding: constants.RSA_NO_PADDING }, input));
}

/** ECDH with an uncompressed point. Nothing if that is not on the curve. */
export function agree(key: KeyObject, point: Buffer): Buffer | undefined {
  return attempt(() => pairOf(scalarOf(key)).computeSecret(point));
}

/** node:crypto signs only what it has hashed itself, so it is used for the curve alone. */
function signHash(key: KeyObject, hash: Buffer): Buffer {
  const d = scalarOf(key);
  // Derived, so that a test gets the same signature each time.
  const k = toScalar(createHmac('sha512', toBytes(d)).update(hash).digest());
  const r =
    toNumber(
      pairOf(k)
        .getPublicKey()
        .subarray(1, 1 + P256_LENGTH),
    ) % P256_ORDER;
  const s = (inverse(k, P256_ORDER) * (toNumber(hash) + r * d)) % P256_ORDER;
  return tlv(0x30, integer(r), integer(s));
}

function toScalar(bytes: Buffer): bigint {
  return (toNumber(bytes) % (P256_ORDER - 1n)) + 1n;
}

function scalarOf(key: KeyObject): bigint {
  return toNumber(Buffer.from(key.export({ format: 'jwk' }).d ?? '', 'base64url'));
}

function pairOf(scalar: bigint): ECDH {
  const pair = createECDH(P256);
  pair.setPrivateKey(toBytes(scalar, P256_LENGTH));
  return pair;
}

function attempt(operation: () => Buffer): Buffer | undefined {
  try {
    return operation();
  } catch {
    return undefined;
  }
}

/** The keys are no secret: they follow from these labels. */
function seed(label: string, length: number): Buffer {
  return createHash('shake256', { outputLength: length }).update(`usb-ccid ${label}`).digest();
}

export function defaultRsaKey(label: string): KeyObject {
  const prime = (name: string): bigint => {
    // With the top two bits set, the product has all 2,048.
    let candidate = toNumber(seed(`${label} ${name}`, RSA_LENGTH / 2)) | (3n << 1022n) | 1n;
    while (candidate % RSA_EXPONENT === 1n || !checkPrimeSync(candidate)) candidate += 2n;
    return candidate;
  };
  const [p, q, e] = [prime('p'), prime('q'), RSA_EXPONENT];
  const d = inverse(e, (p - 1n) * (q - 1n));
  const numbers = { n: p * q, e, d, p, q, dp: d % (p - 1n), dq: d % (q - 1n), qi: inverse(q, p) };
  const fields = Object.entries(numbers).map(([name, n]) => [
    name,
    toBytes(n).toString('base64url'),
  ]);
  return createPrivateKey({
    format: 'jwk',
    key: { kty: 'RSA', ...(Object.fromEntries(fields) as object) },
  });
}

export function defaultP256Key(label: string): KeyObject {
  const d = toScalar(seed(label, 2 * P256_LENGTH));
  const point = pairOf(d).getPublicKey();
  const key = {
    kty: 'EC',
    crv: 'P-256',
    d: toBytes(d, P256_LENGTH).toString('base64url'),
    x: point.toString('base64url', 1, 1 + P256_LENGTH),
    y: point.toString('base64url', 1 + P256_LENGTH),
  };
  return createPrivateKey({ format: 'jwk', key });
}
