/** `ccid send` on a terminal. Its history is never saved, since a line may hold a PIN. */
import { createInterface } from 'node:readline';
import { CcidError } from '../../lib/index';
import { inFlags } from './flags';
import { Exit, interrupt, note } from './output';
import { type Step, StepReader } from './script';

const HISTORY_SIZE = 500;
const CARD_GONE = ['CARD_REMOVED', 'CARD_RESET', 'NO_CARD'];
const THE_END = ['ABORTED', 'READER_REMOVED'];

export async function runShell(
  atr: Buffer,
  take: (step: Step) => Promise<unknown>,
  signal: AbortSignal,
): Promise<void> {
  note(`ATR ${atr.toString('hex')}. Type or paste an APDU, 'reset' or 'exit'.`);
  const steps = new StepReader('input');
  const lines = createInterface({
    input: process.stdin,
    output: process.stderr,
    historySize: HISTORY_SIZE,
    signal,
  }).on('SIGINT', interrupt);
  let isOpen = true;
  lines.on('close', () => (isOpen = false));
  const prompt = (): void => {
    lines.setPrompt(steps.isContinuing ? '  ... ' : 'ccid> ');
    if (isOpen) lines.prompt(true);
  };
  try {
    prompt();
    for await (const line of lines) {
      await obey(line, steps, take);
      if (steps.hasExited || signal.aborted) break;
      prompt();
    }
  } finally {
    lines.close();
  }
  if (signal.aborted) process.exitCode = Exit.interrupted;
}

async function obey(
  line: string,
  steps: StepReader,
  take: (step: Step) => Promise<unknown>,
): Promise<void> {
  try {
    const step = steps.read(line);
    if (step) await take(step);
    else if (steps.wasResponse) note("That is a card's answer, and was not sent.");
  } catch (error) {
    if (!(error instanceof CcidError) || THE_END.includes(error.code)) throw error;
    const remedy = CARD_GONE.includes(error.code) ? " With a card in, type 'reset'." : '';
    note(`${error.code}: ${inFlags(error.message)}${remedy}`);
  }
}
