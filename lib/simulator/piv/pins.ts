/** The PIN and the PUK: NIST SP 800-73-4, part 2, sections 2.4.3 and 3.2.1 to 3.2.3. */
import type { Apdu } from '../../iso7816/apdu';
import { Secret, Sw } from '../card/iso7816-4';

const [PIN_REFERENCE, PUK_REFERENCE] = [0x80, 0x81];
const BLOCK_LENGTH = 8;
const LOG_OUT = 0xff;

/** Six to eight ASCII digits, padded with FF. A PUK is any eight bytes. */
const isPin = (block: string): boolean => /^\d{6,8}\xff*$/.test(block);

export class Pins {
  isVerified = false;
  /** The PIN was the last thing that the card was given, as its signature key demands. */
  isFresh = false;
  readonly #pin: Secret;
  readonly #puk: Secret;

  constructor(pin: string, puk: string, tries: number) {
    this.#pin = new Secret(pin.padEnd(BLOCK_LENGTH, '\xff'), tries);
    this.#puk = new Secret(puk, tries);
  }

  logOut(): void {
    this.isVerified = this.isFresh = false;
  }

  verify({ p1, p2, data }: Apdu): number {
    if (p1 !== 0 && p1 !== LOG_OUT) return Sw.wrongParameters;
    if (p2 !== PIN_REFERENCE) return Sw.noSuchReference;
    if (p1 === LOG_OUT) {
      if (data.length > 0) return Sw.wrongData;
      this.logOut();
      return Sw.ok;
    }
    if (data.length === 0) return this.isVerified ? Sw.ok : this.#pin.status;
    const block = data.toString('latin1');
    if (this.#pin.status === Sw.blocked) return Sw.blocked;
    // The standard lets a card count this as a try, or not.
    if (data.length !== BLOCK_LENGTH || !isPin(block)) return Sw.wrongData;
    const sw = this.#present(block);
    this.isFresh = this.isVerified;
    return sw;
  }

  changeReferenceData(apdu: Apdu): number {
    const isPuk = apdu.p2 === PUK_REFERENCE;
    if (!isPuk && apdu.p2 !== PIN_REFERENCE) return Sw.noSuchReference;
    const secret = isPuk ? this.#puk : this.#pin;
    const pair = pairIn(apdu, secret);
    if (typeof pair === 'number') return pair;
    if (!isPuk && !pair.every(isPin)) return Sw.wrongData;
    const sw = isPuk ? secret.check(pair[0]) : this.#present(pair[0]);
    if (sw === Sw.ok) secret.value = pair[1];
    return sw;
  }

  resetRetryCounter(apdu: Apdu): number {
    if (apdu.p2 !== PIN_REFERENCE) return Sw.noSuchReference;
    const pair = pairIn(apdu, this.#puk);
    if (typeof pair === 'number') return pair;
    if (!isPin(pair[1])) return Sw.wrongData;
    const sw = this.#puk.check(pair[0]);
    if (sw === Sw.ok) {
      this.#pin.value = pair[1];
      this.#pin.unblock();
    } else this.logOut();
    return sw;
  }

  #present(block: string): number {
    const sw = this.#pin.check(block);
    this.isVerified = sw === Sw.ok;
    return sw;
  }
}

/** The block that is to be checked against `secret` and the new one, or else the refusal. */
function pairIn({ p1, data }: Apdu, secret: Secret): [current: string, next: string] | number {
  if (p1 !== 0) return Sw.wrongParameters;
  if (secret.status === Sw.blocked) return Sw.blocked;
  if (data.length !== 2 * BLOCK_LENGTH) return Sw.wrongData;
  return [data.toString('latin1', 0, BLOCK_LENGTH), data.toString('latin1', BLOCK_LENGTH)];
}
