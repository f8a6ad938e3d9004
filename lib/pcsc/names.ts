/** Reader names in pcsc-lite's form: `Model (serial) 00 00`, ending in reader and slot numbers. */
import { hex } from '../bytes';
import type { ReaderInfo } from '../discovery/reader-info';

const NUMBERS_LENGTH = ' 00 00'.length;

export class Names {
  readonly #numbers = new Map<ReaderInfo, number>();

  /** `maxLength` is in bytes of UTF-8. */
  constructor(private readonly maxLength = Infinity) {}

  /** A name that no other open reader has. */
  take(info: ReaderInfo): string {
    const label = this.#labelOf(info);
    const alike = [...this.#numbers].filter(([other]) => this.#labelOf(other) === label);
    const holders = (number: number): ReaderInfo[] =>
      alike.filter(([, taken]) => taken === number).map(([other]) => other);
    // The slots of one device share its number.
    const shared = alike.find(([, taken]) =>
      holders(taken).every(({ path, slot }) => path === info.path && slot !== info.slot),
    );
    let number = shared?.[1] ?? 0;
    while (!shared && holders(number).length > 0) number++;
    this.#numbers.set(info, number);
    return `${label} ${hex(number)} ${hex(info.slot)}`;
  }

  release(info: ReaderInfo): void {
    this.#numbers.delete(info);
  }

  #labelOf({ name, serial }: ReaderInfo): string {
    let label = serial ? `${name} (${serial.replace(/\p{C}/gu, '?')})` : name;
    while (Buffer.byteLength(label) + NUMBERS_LENGTH > this.maxLength)
      label = label.replace(/.$/su, '');
    return label;
  }
}
