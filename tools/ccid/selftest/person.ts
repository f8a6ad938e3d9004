/** Whoever is at the reader, reached through the terminal. Only a yes or a no is taken from what they type. */
import { createInterface } from 'node:readline';
import { CcidError } from '../../../lib/index';
import { interrupt } from '../output';
import type { Run, Verdict } from './run';

export interface Person {
  /** Resolves to false if they would rather skip it. */
  does(instruction: string): Promise<boolean>;
  confirms(question: string): Promise<boolean>;
}

export type GuidedCheck = (run: Run, person: Person) => Promise<Verdict>;

export const DECLINED = 'You skipped it.';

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
        resolve(line.trim().toLowerCase());
      });
    });
  }
  return {
    does: async (instruction) =>
      !(await ask(`${instruction} [Enter here; s skips]`)).startsWith('s'),
    async confirms(question) {
      for (;;) {
        const answer = await ask(`${question} [y/n]`);
        if (/^(y|yes|n|no)$/.test(answer)) return answer.startsWith('y');
      }
    },
  };
}
