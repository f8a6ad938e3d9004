/** The default card's commands, after ISO/IEC 7816-4: one file, one PIN and random numbers. */
import { randomBytes } from 'node:crypto';
import { checkInteger } from '../../arguments';
import { CcidError } from '../../errors';
import { type Apdu, decodeApdu } from '../../iso7816/apdu';
import { answer, Secret, Sw } from './iso7816-4';
import { readPin, readPinPair } from './pin-blocks';

const FILE_SIZE = 32 * 1024;
const MAX_NAME_LENGTH = 16;
const PUK = '12345678';
const PUK_TRIES = 10;
const ACOS3_CLASS = 0x80;

export class DefaultApplication {
  readonly #file = Buffer.alloc(FILE_SIZE);
  readonly #pin: Secret;
  readonly #puk = new Secret(PUK, PUK_TRIES);
  #verified = false;

  constructor(pin: unknown = '123456', tries: unknown = 3) {
    if (typeof pin !== 'string' || !/^\d{1,16}$/.test(pin)) {
      throw new CcidError('INVALID_ARGUMENT', 'pin must be a string of 1 to 16 digits');
    }
    this.#pin = new Secret(pin, checkInteger('tries', tries, 1, 15));
  }

  reset(): void {
    this.#verified = false;
  }

  process(command: Buffer, leUnknown: boolean): Buffer {
    const apdu = decodeApdu(command);
    if (typeof apdu === 'string') return answer(Sw.wrongLength);
    switch (apdu.ins) {
      case 0xa4:
        return select(apdu, leUnknown);
      case 0x84:
        return apdu.ne === 0 ? answer(Sw.wrongLength) : answer(Sw.ok, randomBytes(apdu.ne));
      case 0xb0:
        return this.#readBinary(apdu);
      case 0xd6:
        return answer(this.#updateBinary(apdu));
      case 0x20:
        return answer(this.#verify(apdu));
      case 0x24:
        return answer(this.#changeReferenceData(apdu));
      case 0x2c:
        return answer(this.#resetRetryCounter(apdu));
      default:
        return answer(Sw.unknownInstruction);
    }
  }

  #readBinary({ p1, p2, ne, extended }: Apdu): Buffer {
    const offset = (p1 << 8) | p2;
    if (offset >= FILE_SIZE) return answer(Sw.wrongOffset);
    if (ne === 0) return answer(Sw.wrongLength);
    const data = this.#file.subarray(offset, offset + ne);
    // An Le of zeros asks for whatever there is.
    const satisfied = data.length === ne || ne === (extended ? 65_536 : 256);
    return answer(satisfied ? Sw.ok : Sw.endOfFile, data);
  }

  #updateBinary({ p1, p2, data }: Apdu): number {
    const offset = (p1 << 8) | p2;
    if (offset >= FILE_SIZE) return Sw.wrongOffset;
    if (data.length === 0) return Sw.wrongLength;
    if (offset + data.length > FILE_SIZE) return Sw.fileFull;
    this.#file.set(data, offset);
    return Sw.ok;
  }

  #verify({ data }: Apdu): number {
    if (data.length === 0) return this.#verified ? Sw.ok : this.#pin.status;
    return this.#present(readPin(data));
  }

  #present(attempt: string | undefined): number {
    const sw = this.#pin.check(attempt);
    this.#verified = sw === Sw.ok;
    return sw;
  }

  #changeReferenceData({ cla, p1, data }: Apdu): number {
    if (data.length === 0) return Sw.wrongLength;
    if (cla === ACOS3_CLASS || p1 === 0x01) {
      return this.#verified ? this.#replace(readPin(data)) : Sw.notVerified;
    }
    if (p1 !== 0x00) return Sw.wrongParameters;
    const [current, next] = readPinPair(data, this.#pin.value);
    const sw = this.#present(current);
    return sw === Sw.ok ? this.#replace(next) : sw;
  }

  /** P1 is 00h for the PUK and a new PIN, 01h for the PUK alone. */
  #resetRetryCounter({ p1, data }: Apdu): number {
    if (p1 > 0x01) return Sw.wrongParameters;
    if (data.length === 0) return Sw.wrongLength;
    const [puk, next] = p1 === 0x00 ? readPinPair(data, PUK) : [readPin(data), this.#pin.value];
    const sw = this.#puk.check(puk);
    return sw === Sw.ok ? this.#replace(next) : sw;
  }

  #replace(pin: string | undefined): number {
    if (pin === undefined) return Sw.wrongData;
    this.#pin.value = pin;
    this.#pin.unblock();
    return Sw.ok;
  }
}

/** Every name and identifier exists. Where T=0 hides Le, only P2 can decline the FCI. */
function select({ p1, p2, data, ne }: Apdu, leUnknown: boolean): Buffer {
  if (data.length > MAX_NAME_LENGTH) return answer(Sw.wrongLength);
  if ((p2 & 0x0c) === 0x0c || (ne === 0 && !leUnknown)) return answer(Sw.ok);
  const tag = p1 === 0x04 ? 0x84 : 0x83;
  return answer(Sw.ok, Buffer.of(0x6f, data.length + 2, tag, data.length, ...data));
}
