/** A self-signed X.509 certificate, which is where a PIV card's clients get its public keys from. */
import { createHash, createPublicKey, type KeyObject, sign } from 'node:crypto';
import { EMPTY } from '../../bytes';
import { operate } from './keys';
import { integer, tlv } from './tlv';

const [BIT_STRING, OCTET_STRING, OID, UTF8_STRING, UTC_TIME, GENERALIZED_TIME, SEQUENCE, SET] = [
  0x03, 0x04, 0x06, 0x0c, 0x17, 0x18, 0x30, 0x31,
];
const [VERSION, EXTENSIONS] = [0xa0, 0xa3];

const COMMON_NAME = tlv(OID, '550403');
const KEY_USAGE = tlv(OID, '551d0f');
const SHA256_WITH_RSA = tlv(SEQUENCE, tlv(OID, '2a864886f70d01010b'), '0500');
const ECDSA_WITH_SHA256 = tlv(SEQUENCE, tlv(OID, '2a8648ce3d040302'));

/** digitalSignature, with keyEncipherment or with keyAgreement. */
const USAGE = { rsa: '05a0', ec: '0388' };

export function selfSigned(key: KeyObject, commonName: string): Buffer {
  const isRsa = key.asymmetricKeyType === 'rsa';
  const algorithm = isRsa ? SHA256_WITH_RSA : ECDSA_WITH_SHA256;
  const name = tlv(
    SEQUENCE,
    tlv(SET, tlv(SEQUENCE, COMMON_NAME, tlv(UTF8_STRING, Buffer.from(commonName)))),
  );
  const usage = tlv(OCTET_STRING, tlv(BIT_STRING, isRsa ? USAGE.rsa : USAGE.ec));
  const toBeSigned = tlv(
    SEQUENCE,
    tlv(VERSION, integer(2n)),
    integer(1n),
    algorithm,
    name,
    // The end is RFC 5280's for a certificate that does not expire.
    tlv(
      SEQUENCE,
      tlv(UTC_TIME, Buffer.from('200101000000Z')),
      tlv(GENERALIZED_TIME, Buffer.from('99991231235959Z')),
    ),
    name,
    createPublicKey(key).export({ type: 'spki', format: 'der' }),
    tlv(EXTENSIONS, tlv(SEQUENCE, tlv(SEQUENCE, KEY_USAGE, usage))),
  );
  const signature = isRsa
    ? sign('sha256', toBeSigned, key)
    : operate(key, createHash('sha256').update(toBeSigned).digest());
  return tlv(SEQUENCE, toBeSigned, algorithm, tlv(BIT_STRING, '00', signature ?? EMPTY));
}
