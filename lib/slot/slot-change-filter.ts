/**
 * Which slot change notifications prove that the card has gone. One can be about something that we
 * know already: it may date from before the reader was opened, or be overtaken by a GetSlotStatus.
 * After one that proves nothing, the slot asks by GetSlotStatus.
 */
import { now } from '../clock';

export class SlotChangeFilter {
  readonly #delayMs: number;
  readonly #autoActivation: boolean;
  /** Until when a notification may be about what is known already. */
  #dueUntil = 0;
  #lastHeard: boolean | undefined;

  constructor(delayMs: number, autoActivation: boolean) {
    this.#delayMs = delayMs;
    this.#autoActivation = autoActivation;
    this.expect();
  }

  /** GetSlotStatus has found a change: to `present`, or without it a swap. */
  expect(present?: boolean): void {
    if (present === undefined || present !== this.#lastHeard)
      this.#dueUntil = now() + this.#delayMs;
  }

  /** `known` is whether we take a card to be in, and `poweredAt` when we activated it, if we have. */
  provesRemoval(present: boolean, known: boolean, poweredAt: number | undefined): boolean {
    const isOld = now() < this.#dueUntil;
    this.#lastHeard = present;
    if (present) this.#dueUntil = 0;
    if (isOld || !known) return false;
    if (!present) return true;
    // Present and changed. If the reader powers cards by itself, GetSlotStatus cannot tell the next
    // card from ours; but such a reader may also announce the effect of our own power-on or -off.
    if (this.#autoActivation) return poweredAt !== undefined && now() - poweredAt > this.#delayMs;
    return poweredAt === undefined;
  }
}
