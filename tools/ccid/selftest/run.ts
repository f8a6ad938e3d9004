/** One run of the selftest: its results, and the reader, which it opens anew for each quirk that it tries. */
import { CcidError, type Logger, type OpenOptions, type Quirk } from '../../../lib/index';
import { ifsTraits } from './answers';
import { Opening } from './opening';

export type Traits = Partial<Quirk>;

export interface Verdict {
  status: 'passed' | 'failed' | 'skipped';
  /** What was seen: for a failure the cause, and for a skip the reason. */
  text: string;
  remedy?: string;
  /** A row that cured the failure when it was tried. */
  quirk?: Quirk;
}

export type Result = { check: string; ms: number } & Verdict;

export interface Settings {
  /** Which reader, with the user's own quirks. */
  open: OpenOptions;
  logger?: Logger;
  /** The file for each opening's recording, by its number. */
  recordingFor?: (number: number) => string;
  onResult(result: Result): void;
}

export const passed = (text: string): Verdict => ({ status: 'passed', text });
export const skipped = (text: string): Verdict => ({ status: 'skipped', text });
export const failed = (text: string, remedy: string): Verdict => ({
  status: 'failed',
  text,
  remedy,
});

const READER_GONE = ['READER_REMOVED', 'NO_READER'];

export const REPORT_IT = 'Run again with --report FILE, and attach that file to a bug report.';

/** Resolves to what `work` failed with, if it did. Ctrl-C is no fault. */
export async function faultOf(work: Promise<unknown>): Promise<CcidError | undefined> {
  try {
    await work;
    return undefined;
  } catch (error) {
    if (error instanceof CcidError && error.code !== 'ABORTED') return error;
    throw error;
  }
}

export async function timed<T>(work: () => Promise<T>): Promise<[result: T, ms: number]> {
  const start = performance.now();
  return [await work(), Number((performance.now() - start).toFixed(1))];
}

/** Thrown by a check that turns out to be beyond this card, reader or person. */
export class Skip extends Error {}

export class Run {
  readonly results: Result[] = [];
  /** Those that failed have no `opening`, but may have a recording. */
  readonly openings: { opening?: Opening; quirks: readonly Quirk[]; recording?: string }[] = [];
  /** The traits that have cured something. Every later check runs with them. */
  cures: Traits = {};
  #current: Opening | undefined;
  #isGone = false;

  constructor(readonly settings: Settings) {}

  async check(check: string, work: () => Verdict | Promise<Verdict>): Promise<Verdict> {
    if (this.settings.open.signal?.aborted) throw new CcidError('ABORTED', 'It was interrupted.');
    const [verdict, ms] = await timed(() => this.#judge(work));
    const result = { check, ...verdict, ms };
    this.results.push(result);
    this.settings.onResult(result);
    return verdict;
  }

  async #judge(work: () => Verdict | Promise<Verdict>): Promise<Verdict> {
    try {
      return this.#isGone ? skipped('The reader has gone.') : await work();
    } catch (error) {
      if (error instanceof Skip) return skipped(error.message);
      if (!(error instanceof CcidError) || error.code === 'ABORTED') throw error;
      await this.close();
      this.#isGone = READER_GONE.includes(error.code);
      return failed(error.message, this.#isGone ? 'Plug it in, and run again.' : REPORT_IT);
    }
  }

  async skip(checks: readonly string[], reason: string): Promise<void> {
    for (const check of checks) await this.check(check, () => skipped(reason));
  }

  async opened(): Promise<Opening> {
    return this.#current ?? this.reopen();
  }

  async reopen(traits: Traits = {}): Promise<Opening> {
    await this.close();
    const { open, logger, recordingFor } = this.settings;
    const own = { ...this.cures, ...traits };
    const first = this.openings[0]?.opening?.reader;
    const safety = first && (own.level ?? first.level) === 'tpdu' ? ifsTraits(first.info) : {};
    const rows = [safety, own].filter((row) => Object.keys(row).length > 0);
    const quirks = [...(open.quirks ?? []), ...rows.map((row) => this.rowOf(row))];
    const recording = recordingFor?.(this.openings.length);
    const record = recording === undefined ? undefined : { file: recording, serial: false };
    const entry: Run['openings'][number] = { quirks, recording };
    this.openings.push(entry);
    return (this.#current = entry.opening =
      await Opening.open({ ...open, quirks, record }, logger));
  }

  async close(): Promise<void> {
    const opening = this.#current;
    this.#current = undefined;
    await opening?.reader.close();
  }

  /** Whether `test` passes with these traits. The next check gets a reader without them. */
  async worksWith(traits: Traits, test: (opening: Opening) => Promise<unknown>): Promise<boolean> {
    const fault = await faultOf(this.reopen(traits).then(test));
    await this.close();
    if (fault && [...READER_GONE, 'NO_CARD'].includes(fault.code)) throw fault;
    return !fault;
  }

  /** The first of the candidates with which `test` passes, or no traits at all if it needs none after all. */
  async findCure(
    candidates: Traits[],
    test: (opening: Opening) => Promise<unknown>,
  ): Promise<Traits | undefined> {
    if (await this.worksWith({}, test)) return {};
    for (const traits of candidates) {
      // A fault that has merely passed would seem to be cured by anything.
      if (await this.worksWith(traits, test)) return (await this.worksWith({}, test)) ? {} : traits;
    }
    return undefined;
  }

  /** A failure. If there is a cure, it holds from now on, and the row has it with those before. */
  failure(text: string, cure: Traits | undefined, otherwise = REPORT_IT): Verdict {
    if (!cure) return failed(text, otherwise);
    if (Object.keys(cure).length === 0)
      return failed(
        text,
        "It did not happen again. Check the cable and the card's contacts, and run again.",
      );
    Object.assign(this.cures, cure);
    const quirk = this.rowOf(this.cures);
    const remedy = `It works with this row in 'quirks', or with --quirk '${JSON.stringify(quirk)}'`;
    return { ...failed(text, remedy), quirk };
  }

  rowOf(traits: Traits): Quirk {
    const { vendorId = 0, productId = 0 } = this.openings[0]?.opening?.reader.info ?? {};
    return { vendorId, productIds: [productId], ...traits, evidence: 'ccid selftest' };
  }
}
