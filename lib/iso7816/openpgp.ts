/** What a PIN pad has to know of the OpenPGP card application, version 3.4. */
import { decodeApdu } from './apdu';

const AID = Buffer.from('d27600012401', 'hex');
const SELECT = 0xa4;
const BY_NAME = 0x04;
const KDF_DO = 0xf9;
const KDF_ALGORITHM = 0x81;

/** How the historical bytes start on cards that have only this application: ZeitControl's, and Gnuk. */
const DEDICATED_CARDS = /^0031(f573c001|84738001)/;

/** A SELECT may give only the start of a name, and the registered identifier is its first five bytes. */
export function selectsOpenPgp(command: Buffer): boolean {
  if (command[1] !== SELECT || command[2] !== BY_NAME) return false;
  // The name starts at one of these, and most SELECTs need not be taken apart.
  if (command[5] !== AID[0] && command[7] !== AID[0]) return false;
  const apdu = decodeApdu(command);
  const start = typeof apdu === 'string' ? command.subarray(5, 10) : apdu.data.subarray(0, 5);
  return start.length > 0 && start.equals(AID.subarray(0, start.length));
}

/** Whether the application is selected from the reset on. */
export function isOpenPgpCard(historicalBytes: Buffer): boolean {
  return DEDICATED_CARDS.test(historicalBytes.toString('hex'));
}

/** Whether P2 names PW1 or PW3. */
export function isOpenPgpReference(p2: number | undefined): boolean {
  return p2 === 0x81 || p2 === 0x82 || p2 === 0x83;
}

/** GET DATA for the object that says how a PIN is to be hashed (section 4.3.2). */
export function kdfQuery(cla: number): Buffer {
  return Buffer.of(cla, 0xca, 0x00, KDF_DO, 0x00);
}

/** Whether the object names an algorithm; 00h is none. Some cards send it with its own tag and length. */
export function usesKdf(object: Buffer): boolean {
  const start = object[0] !== KDF_DO ? 0 : object[1] === 0x81 ? 3 : 2;
  const [tag, length, algorithm = 0] = object.subarray(start);
  return tag === KDF_ALGORITHM && length === 1 && algorithm !== 0;
}
