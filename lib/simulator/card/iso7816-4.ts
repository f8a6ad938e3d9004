/** What the simulated cards' applications have in common. */
import { EMPTY } from '../../bytes';

export const Sw = {
  ok: 0x9000,
  moreData: 0x6100,
  endOfFile: 0x6282,
  triesLeft: 0x63c0,
  wrongLength: 0x6700,
  chainingUnsupported: 0x6884,
  notVerified: 0x6982,
  blocked: 0x6983,
  notNow: 0x6985,
  wrongData: 0x6a80,
  notFound: 0x6a82,
  fileFull: 0x6a84,
  wrongParameters: 0x6a86,
  noSuchReference: 0x6a88,
  wrongOffset: 0x6b00,
  unknownInstruction: 0x6d00,
  unknownClass: 0x6e00,
} as const;

export function answer(sw: number, data: Buffer = EMPTY): Buffer {
  return Buffer.concat([data, Buffer.of(sw >> 8, sw & 0xff)]);
}

/** Reference data with its retry counter. */
export class Secret {
  value: string;
  readonly #limit: number;
  #left: number;

  constructor(value: string, limit: number) {
    this.value = value;
    this.#left = this.#limit = limit;
  }

  get status(): number {
    return this.#left === 0 ? Sw.blocked : Sw.triesLeft | this.#left;
  }

  check(attempt: string | undefined): number {
    if (this.#left === 0) return Sw.blocked;
    if (attempt !== this.value) return Sw.triesLeft | --this.#left;
    this.unblock();
    return Sw.ok;
  }

  unblock(): void {
    this.#left = this.#limit;
  }
}
