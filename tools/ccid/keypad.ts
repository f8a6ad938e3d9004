/** The simulated reader's keypad and display, worked from `--keys` or from the terminal. */
import type { SimulatedReader } from '../../lib/simulator/index';
import { commaList, type ReaderOptions } from './options';
import { interrupt, UsageError } from './output';

const TERMINAL_KEYS: Record<string, string | undefined> = {
  '\r': 'enter',
  '\n': 'enter',
  '\x7f': 'backspace',
  '\b': 'backspace',
  c: 'cancel',
};
const CTRL_C = '\x03';
const ESCAPE = '\x1b';

/** Digits that no named key follows are entered. */
export function parseKeys(list: string): string[] {
  const isDigits = (key = '0'): boolean => /^\d+$/.test(key);
  return commaList(list).flatMap((key, i, all) =>
    isDigits(key) && isDigits(all[i + 1]) ? [key, 'enter'] : [key],
  );
}

export function drawLcd(lines: readonly string[]): string[] {
  const edge = '─'.repeat(16);
  return [`┌${edge}┐`, ...lines.map((line) => `│${line}│`), `└${edge}┘`];
}

/** Runs `entry` with someone at the simulated keypad. A real reader has its own. */
export async function atKeypad<T>(
  { keys }: ReaderOptions,
  simulator: SimulatedReader | undefined,
  entry: () => Promise<T>,
): Promise<T> {
  if (!simulator) return entry();
  if (keys !== undefined) {
    // Nobody will type more, so there is no point in waiting for the pad's minute.
    simulator.keypad.press(...parseKeys(keys), 'timeout');
    return entry();
  }
  if (!process.stdin.isTTY)
    throw new UsageError('without a terminal, give the simulated keypad its keys with --keys');
  const release = useTerminal(simulator);
  try {
    return await entry();
  } finally {
    release();
  }
}

function useTerminal(simulator: SimulatedReader): () => void {
  let drawn = 0;
  const draw = (lines: readonly string[]): void => {
    const picture = [...drawLcd(lines), 'digits, Enter, Backspace; Esc cancels'];
    const rewind = drawn > 0 && process.stderr.isTTY ? `${ESCAPE}[${drawn}A` : '';
    process.stderr.write(`${rewind}${picture.join('\n')}\n`);
    drawn = picture.length;
  };
  const onInput = (input: string): void => {
    // Arrow and function keys also start with the escape code, and contain digits.
    if (input === ESCAPE) simulator.keypad.press('cancel');
    for (const typed of input.split(ESCAPE, 1).join()) {
      const key = /\d/.test(typed) ? typed : TERMINAL_KEYS[typed];
      if (key) simulator.keypad.press(key);
      else if (typed === CTRL_C) interrupt();
    }
  };
  simulator.on('lcd', draw);
  process.stdin.setRawMode(true).setEncoding('utf8').on('data', onInput);
  draw(simulator.lcd);
  return () => {
    simulator.off('lcd', draw);
    process.stdin.off('data', onInput).setRawMode(false).pause();
  };
}
