/** Turns the bSeq of a recorded reply into the driver's, which differs by the commands added or left out. */

interface Pair {
  recorded: number;
  actual: number;
}

export class SequenceMap {
  #latest: Pair = { recorded: 0, actual: 0 };
  /** The latest command that was no poll, whose reply may come after any number of them. */
  #work?: Pair;

  note(recorded: number, actual: number, isProbe: boolean): void {
    this.#latest = { recorded, actual };
    if (!isProbe) this.#work = this.#latest;
  }

  /** A shift, not a copy of the driver's bSeq, so that a stale reply stays stale. */
  translate(bSeq: number): number {
    const isLate = bSeq !== this.#latest.recorded && bSeq === this.#work?.recorded;
    const { recorded, actual } = (isLate ? this.#work : undefined) ?? this.#latest;
    return (bSeq + actual - recorded) & 0xff;
  }
}
