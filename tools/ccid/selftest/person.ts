/** Whoever is at the reader, reached through the terminal. Only a yes or a no is taken from what they type. */
import { createInterface } from 'node:readline';
import { CcidError } from '../../../lib/index';
import { interrupt } from '../output';
import { type Run, Skip, type Verdict } from './run';

export interface Person {
  /** Resolves once they have done it. Each of these throws a `Skip` if they would rather not. */
  does(instruction: string): Promise<void>;
  /** Resolves when they are about to do it. */
  willDo(instruction: string): Promise<void>;
  confirms(question: string): Promise<boolean>;
}

export type GuidedCheck = (run: Run, person: Person) => Promise<Verdict>;

/** For what they may skip with no loss to the check. */
export function unlessSkipped(error: unknown): void {
  if (!(error instanceof Skip)) throw error;
}

export function personAtTerminal(signal: AbortSignal): Person {
  function ask(text: string): Promise<string> {
    const lines = createInterface({ input: process.stdin, terminal: false, signal });
    process.stderr.write(`> ${text} `);
    return new Promise<string>((resolve, reject) => {
      const onClose = (): void => {
        interrupt();
        reject(new CcidError('ABORTED', 'The selftest was interrupted.'));
      };
      lines.once('close', onClose).once('line', (line) => {
        lines.off('close', onClose).close();
        if (/^\s*s(kip)?\s*$/i.test(line)) reject(new Skip('You skipped it.'));
        else resolve(line.trim().toLowerCase());
      });
    });
  }
  return {
    async does(instruction) {
      await ask(`${instruction} Then press Return here. [s skips]`);
    },
    async willDo(instruction) {
      await ask(`Press Return here, and then ${instruction}. [s skips]`);
    },
    async confirms(question) {
      for (;;) {
        const answer = await ask(`${question} [y/n/s]`);
        if (/^(y|yes|n|no)$/.test(answer)) return answer.startsWith('y');
      }
    },
  };
}
