// The commands of a PIV card, for its authentication key.
import { createHash, X509Certificate } from 'node:crypto';
import { Constructed, fromBER, Primitive } from 'asn1js';

const KEY = 0x9a;
const [RSA_2048, P_256] = [0x07, 0x11];
const [APPLICATION, CONTEXT] = [2, 3];
const SHA_256_PREFIX = Buffer.from('3031300d060960864801650304020105000420', 'hex');

async function send(card, command) {
  const { data, sw } = await card.transmit({ cla: 0, ne: 256, ...command }, { chain: true });
  if (sw !== 0x9000) throw new Error(`The card answered ${sw.toString(16)}`);
  return data;
}

export function select(card) {
  return send(card, { ins: 0xa4, p1: 0x04, p2: 0, data: 'a000000308' });
}

export async function readCertificate(card) {
  const response = await send(card, { ins: 0xcb, p1: 0x3f, p2: 0xff, data: '5c035fc105' });
  // Tag 53 holds tag 70, which holds the certificate.
  const object = fromBER(response).result.valueBlock.valueHexView;
  const [certificate] = fromBER(object).result.valueBlock.value;
  return new X509Certificate(certificate.valueBeforeDecodeView);
}

/** A signature of the message's SHA-256: PKCS #1 v1.5 for an RSA key, and else ECDSA. */
export async function sign(card, { publicKey }, message) {
  const hash = createHash('sha256').update(message).digest();
  const isRsa = publicKey.asymmetricKeyType === 'rsa';
  const field = (tagNumber, valueHex) =>
    new Primitive({ idBlock: { tagClass: CONTEXT, tagNumber }, valueHex });
  // Tag 7C holds an empty 82, which asks for the response, and 81 with what is to be signed.
  const request = new Constructed({
    idBlock: { tagClass: APPLICATION, tagNumber: 0x1c },
    value: [field(2, Buffer.alloc(0)), field(1, isRsa ? padded(hash) : hash)],
  });
  const data = new Uint8Array(request.toBER());
  const response = await send(card, { ins: 0x87, p1: isRsa ? RSA_2048 : P_256, p2: KEY, data });
  const [signature] = fromBER(response).result.valueBlock.value;
  return Buffer.from(signature.valueBlock.valueHexView);
}

function padded(hash) {
  const padding = Buffer.alloc(256 - 3 - SHA_256_PREFIX.length - hash.length, 0xff);
  return Buffer.concat([Buffer.of(0, 1), padding, Buffer.of(0), SHA_256_PREFIX, hash]);
}
