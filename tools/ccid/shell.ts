/** `ccid send` on a terminal. Its history is never saved, since a line may hold a PIN. */
import { createInterface, type Interface } from 'node:readline';
import { setTimeout as delay } from 'node:timers/promises';
import { CcidError } from '../../lib/index';
import { inFlags } from './flags';
import { hasLogLine } from './log-line';
import { Exit, interrupt, note } from './output';
import { parseScript, type Step, StepReader } from './script';

const HELP = "Type or paste an APDU, 'reset' or 'exit'.";
const HISTORY_SIZE = 500;

/** Lines that follow each other more closely than this were pasted together. */
const PASTE_GAP_MS = 25;

const CARD_GONE = ['CARD_REMOVED', 'CARD_RESET', 'NO_CARD'];
const THE_END = ['ABORTED', 'READER_REMOVED'];

const PASSED_OVER = {
  response: "That is a card's answer, and was not sent.",
  repeat: "That is a log's repeat of the command before, and was not sent again.",
};

type Take = (step: Step) => Promise<unknown>;

export async function runShell(atr: Buffer, take: Take, signal: AbortSignal): Promise<void> {
  note(`ATR ${atr.toString('hex')}. ${HELP}`);
  const steps = new StepReader('input');
  const terminal = createInterface({
    input: process.stdin,
    output: process.stderr,
    historySize: HISTORY_SIZE,
    signal,
  }).on('SIGINT', interrupt);
  try {
    for await (const lines of pastes(terminal, () => (steps.isContinuing ? '  ... ' : 'ccid> '))) {
      await obey(lines, steps, take);
      if (steps.hasExited || signal.aborted) break;
    }
  } finally {
    terminal.close();
  }
  if (signal.aborted) process.exitCode = Exit.interrupted;
}

/** The lines that were typed or pasted, those that came together as one. */
async function* pastes(terminal: Interface, prompt: () => string): AsyncGenerator<string[]> {
  const input = { lines: [] as string[], isOpen: true, wake: (): void => undefined };
  terminal.on('line', (line) => {
    input.lines.push(line);
    input.wake();
  });
  terminal.on('close', () => Object.assign(input, { isOpen: false }).wake());
  while (input.isOpen || input.lines.length > 0) {
    if (input.lines.length === 0) {
      terminal.setPrompt(prompt());
      terminal.prompt(true);
      await new Promise<void>((resolve) => (input.wake = resolve));
    }
    for (let count = 0; count < input.lines.length;) {
      count = input.lines.length;
      await delay(PASTE_GAP_MS);
    }
    yield input.lines.splice(0);
  }
}

async function obey(lines: string[], steps: StepReader, take: Take): Promise<void> {
  // In a log or a program, what a line means depends on the next, so all is checked first.
  if (lines.length > 1 && (hasLogLine(lines) || lines.some((line) => /['"]/.test(line)))) {
    return reporting(async () => {
      for (const step of parseScript(lines.join('\n'), 'the paste')) await take(step);
    });
  }
  for (const line of lines) {
    if (/^\s*(help|\?)\s*$/.test(line)) note(HELP);
    else await reporting(() => obeyLine(line.replace(/^\s*quit\s*$/, 'exit'), steps, take));
    if (steps.hasExited) return;
  }
}

async function obeyLine(line: string, steps: StepReader, take: Take): Promise<void> {
  const step = steps.read(line);
  if (step) await take(step);
  else if (steps.passedOver) note(PASSED_OVER[steps.passedOver]);
}

async function reporting(work: () => Promise<void>): Promise<void> {
  try {
    await work();
  } catch (error) {
    if (!(error instanceof CcidError) || THE_END.includes(error.code)) throw error;
    const remedy = CARD_GONE.includes(error.code) ? " With a card in, type 'reset'." : '';
    note(`${error.code}: ${inFlags(error.message)}${remedy}`);
  }
}
