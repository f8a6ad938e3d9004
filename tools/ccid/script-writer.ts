/** Turns a decoded capture into a script for `ccid send`. A script is for one card, so for one slot. */
import type { DecodedEntry, DecodedMessage } from '../../lib/capture/index';
import { UsageError } from './output';

export class ScriptWriter {
  readonly #raw: boolean;
  readonly #wasChosen: boolean;
  /** Unless chosen, the first slot that gets an APDU. */
  #slot: number | undefined;
  readonly #slotsWithApdus = new Set<number>();
  /** The card was powered again after its last APDU. */
  #wasReset = false;

  constructor({ slot, raw = false }: { slot?: number; raw?: boolean }) {
    this.#slot = slot;
    this.#wasChosen = slot !== undefined;
    this.#raw = raw;
  }

  lines(entry: DecodedEntry): string[] {
    if (entry.type !== 'command') return [];
    // `ccid send` powers the card itself, so what comes before the first APDU is left out.
    if (entry.messageType === 'PC_to_RDR_IccPowerOn' && entry.slot === this.#slot)
      this.#wasReset = this.#slotsWithApdus.has(entry.slot);
    const line = this.#lineOf(entry);
    if (line === undefined) return [];
    this.#slotsWithApdus.add(entry.slot);
    if (entry.slot !== (this.#slot ??= entry.slot)) return [];
    const lines = this.#wasReset ? ['reset', line] : [line];
    this.#wasReset = false;
    return lines;
  }

  /** Says what was left out. */
  end(warn: (message: string) => void): void {
    const others = [...this.#slotsWithApdus].filter((slot) => slot !== this.#slot).join(', ');
    if (others === '' || this.#slot === undefined) return;
    if (!this.#slotsWithApdus.has(this.#slot))
      throw new UsageError(`slot ${this.#slot} has no APDUs. These have: ${others}`);
    if (!this.#wasChosen)
      warn(
        `The script is for slot ${this.#slot}. Other slots have APDUs too: choose with --slot ${others}`,
      );
  }

  /** What cannot be sent as it stands is a comment: a made-up PIN would cost the card a try. */
  #lineOf({ apdu, template, followUp }: DecodedMessage): string | undefined {
    if (template) return `# on the PIN pad: ${template}`;
    if (apdu === undefined || (followUp && !this.#raw)) return undefined;
    return apdu.includes('*') ? `# masked: ${apdu}` : apdu;
  }
}
