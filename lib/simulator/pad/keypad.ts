/** The keys and the display of a PIN pad. */
import { SlotError } from '../../ccid/slot-errors';
import { after, type Timer } from '../../clock';
import { CcidError } from '../../errors';
import { fail, type Job, SlotFailure } from '../core/job';

/** The keys of a simulated reader. */
export interface Keypad {
  /**
   * Presses keys in order: strings of digits, `'enter'`, `'cancel'`, `'backspace'`, or `'timeout'`
   * to make the pad's time run out at once. Keys that nothing is waiting for stay queued.
   */
  press(...keys: string[]): void;
}

/** The ways in which an entry ends, as bits of bEntryValidationCondition and bKeyReturnCondition. */
export const Ending = { full: 0x01, enter: 0x02, timeout: 0x04, cancel: 0x08 } as const;

export interface EntryRules {
  min: number;
  max: number;
  /** The {@link Ending}s that count. Running out of time always ends an entry. */
  endings: number;
  /** Zero means the default. */
  seconds: number;
  /** All 32 characters of the display, given the digits so far. */
  screen: (digits: string) => string;
}

export interface Entry {
  digits: string;
  ending: keyof typeof Ending;
}

export const LCD_COLUMNS = 16;
export const LCD_LENGTH = 2 * LCD_COLUMNS;

const DEFAULT_SECONDS = 60;
const NAMED_KEYS = ['enter', 'cancel', 'backspace', 'timeout'];

function splitKeys(key: unknown): string[] {
  if (typeof key === 'string' && NAMED_KEYS.includes(key)) return [key];
  if (typeof key === 'string' && /^\d+$/.test(key)) return key.split('');
  // The key is not quoted, as it may be a mistyped PIN.
  const named = NAMED_KEYS.map((name) => `'${name}'`).join(', ');
  throw new CcidError('INVALID_ARGUMENT', `A key is a string of digits, or one of ${named}`);
}

export class Pad {
  readonly #onDisplay: () => void;
  readonly #onWaiting: () => void;
  readonly #queue: string[] = [];
  #text = ' '.repeat(LCD_LENGTH);
  #owner?: Job;
  #wake?: () => void;

  constructor(onDisplay: () => void, onWaiting: () => void) {
    this.#onDisplay = onDisplay;
    this.#onWaiting = onWaiting;
  }

  get text(): string {
    return this.#text;
  }

  /** Characters outside printable ASCII show as `?`. */
  show(text: string): void {
    const fitted = text
      .slice(0, LCD_LENGTH)
      .padEnd(LCD_LENGTH)
      .replace(/[^ -~]/g, '?');
    if (fitted === this.#text) return;
    this.#text = fitted;
    this.#onDisplay();
  }

  press(keys: readonly string[]): void {
    for (const key of keys.flatMap(splitKeys)) this.#queue.push(key);
    this.#wake?.();
  }

  /** Collects digits, then puts back what the display showed before. */
  async collect(rules: EntryRules, job: Job): Promise<Entry> {
    if (job.ended) fail(SlotError.CMD_ABORTED);
    if (this.#owner) fail(SlotError.CMD_SLOT_BUSY);
    const before = this.#text;
    let timer: Timer | undefined;
    const release = (): void => {
      if (this.#owner !== job) return;
      timer?.clear();
      this.#owner = this.#wake = job.onEnd = undefined;
      this.show(before);
    };
    const nextKey = (): Promise<void> =>
      new Promise((resolve, reject) => {
        this.#wake = resolve;
        job.onEnd = () => {
          reject(new SlotFailure(SlotError.CMD_ABORTED));
          release();
        };
        if (timer) return;
        timer = after(1000 * (rules.seconds || DEFAULT_SECONDS), () => this.press(['timeout']));
        this.#onWaiting();
      });

    this.#owner = job;
    job.onEnd = release;
    try {
      return await this.#read(rules, job, nextKey);
    } finally {
      release();
    }
  }

  async #read(rules: EntryRules, job: Job, nextKey: () => Promise<void>): Promise<Entry> {
    const { min, max, endings, screen } = rules;
    let digits = '';
    while (this.#owner === job) {
      this.show(screen(digits));
      if (digits.length === max && endings & Ending.full) {
        // A script may end each PIN with Enter, whether or not the pad waits for it.
        if (this.#queue[0] === 'enter') this.#queue.shift();
        return { digits, ending: 'full' };
      }
      // A listener to the display may have ended the command.
      if (job.ended) break;
      const key = this.#queue.shift();
      if (key === undefined) await nextKey();
      else if (key === 'timeout') return { digits, ending: key };
      else if (key === 'backspace') digits = digits.slice(0, -1);
      else if (key !== 'enter' && key !== 'cancel') digits = (digits + key).slice(0, max);
      else if (endings & Ending[key] && (key === 'cancel' || digits.length >= min)) {
        return { digits, ending: key };
      }
    }
    return fail(SlotError.CMD_ABORTED);
  }
}
