/** Reader names in pcsc-lite's form: `Model (serial) 00 00`, ending in reader and slot numbers. */
import { hex } from '../bytes';
import type { ReaderInfo } from '../index';

export class Names {
  readonly #numbers = new Map<ReaderInfo, number>();

  /** A name that no other open reader has. */
  take(info: ReaderInfo): string {
    const label = labelOf(info);
    const alike = [...this.#numbers].filter(([other]) => labelOf(other) === label);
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
}

function labelOf({ name, serial }: ReaderInfo): string {
  return serial ? `${name} (${serial.replace(/\p{C}/gu, '?')})` : name;
}
