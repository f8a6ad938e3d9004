/** Guided: PIN prompts. None of them makes a PIN command: see commands.ts. */
import type { PinResult } from '../../../lib/index';
import { hex } from '../output';
import { firstAnswers } from './answers';
import { prompt, threePrompts, uncheckedPrompt } from './commands';
import type { Opening } from './opening';
import { type GuidedCheck, type Person, unlessSkipped } from './person';
import { failed, faultOf, passed, REPORT_IT, type Run, skipped, timed, type Verdict } from './run';

const VERIFY_PIN_DIRECT = 0x4233_0006;
const PIN_TIMEOUT = 0xf0;
const SECONDS = 30;
const SHORT_SECONDS = 3;

/** A reader that honours Abort is free again long before the prompt's time is up. */
const ABORT = { seconds: 6, afterMs: 1000, freeWithinMs: 2500 };

const REFUSED =
  'The pad seems to take no harmless command in place of a PIN command, and the selftest never sends a real one.';

function atPrompt(
  instruction: string,
  test: (opening: Opening, person: Person) => Promise<Verdict>,
): GuidedCheck {
  return async (run, person) => {
    const opening = await run.opened();
    if ((await opening.call('status')) === 'absent') return skipped('No card is in.');
    await firstAnswers(opening);
    await person.willDo(`at the pad's PIN prompt ${instruction}`);
    return test(opening, person);
  };
}

/** Why the prompts cannot be tried, going by one of a second. A refusal could pass for any other outcome. */
export async function obstacleToPrompts(run: Run): Promise<string | undefined> {
  const opening = await run.opened();
  const prompting = firstAnswers(opening).then(() =>
    opening.call('verifyPin', { fields: prompt(1) }),
  );
  const fault = await faultOf(prompting);
  if (!fault) return 'sw' in (await prompting) ? REFUSED : undefined;
  const isOfStructure = fault.code === 'INVALID_PIN_FORMAT' && fault.bError !== undefined;
  return isOfStructure ? `${fault.message} ${REFUSED}` : fault.message;
}

function ended(result: PinResult, expected: 'cancelled' | 'timeout', text: string): Verdict {
  if (result.status === expected) return passed(text);
  if ('sw' in result) return skipped(`It ended with the status word ${hex(result.sw, 4)}.`);
  return failed(
    `The prompt's result was '${result.status}'.`,
    `If you did just that: ${REPORT_IT}`,
  );
}

export const PROMPT_CHECKS: Record<string, GuidedCheck> = {
  'prompt, cancel': atPrompt('press Cancel', async (opening) =>
    ended(await opening.call('verifyPin', { fields: prompt(SECONDS) }), 'cancelled', 'It ends.'),
  ),

  'prompt, timeout': atPrompt('press nothing', async (opening) => {
    const [result, ms] = await timed(() =>
      opening.call('verifyPin', { fields: prompt(SHORT_SECONDS) }),
    );
    return ended(
      result,
      'timeout',
      `One of ${SHORT_SECONDS} s ends after ${(ms / 1000).toFixed(1)}.`,
    );
  }),

  'prompt, Abort': atPrompt('press nothing, and watch it', async (opening, person) => {
    const fields = prompt(ABORT.seconds);
    const prompting = opening.call('verifyPin', { fields, timeoutMs: ABORT.afterMs });
    if ((await faultOf(prompting))?.code !== 'OUTCOME_UNKNOWN')
      return skipped(`The result was '${(await prompting).status}' before the Abort.`);
    const [, ms] = await timed(() => opening.call('status'));
    if (ms < ABORT.freeWithinMs && (await person.confirms('Did the prompt go after a second?')))
      return passed(`The reader honours Abort, and answers again after ${ms} ms.`);
    return failed(
      'The reader ignores Abort: a prompt stays until its time is up, and a PIN typed at it reaches the card.',
      'Give PIN entries a short entrySeconds, and have the user press Cancel in place of aborting.',
    );
  }),

  'prompt, digits': atPrompt(
    'press 1 2 3 4, which is not your PIN, then Enter',
    async (opening) => {
      const result = await opening.call('verifyPin', { fields: prompt(SECONDS) });
      if (!('sw' in result))
        return failed(`The result was '${result.status}'.`, `If you did just that: ${REPORT_IT}`);
      return passed(
        `The pad takes an instruction other than VERIFY. The answer was ${hex(result.sw, 4)}.`,
      );
    },
  ),

  'prompt, card pulled': atPrompt('take the card out', async (opening, person) => {
    const before = opening.traffic.repliesTo('Secure').length;
    const prompting = opening.call('verifyPin', { fields: prompt(SECONDS) });
    const fault = await faultOf(prompting);
    if (!fault) return skipped(`The result was '${(await prompting).status}'.`);
    if (fault.code !== 'CARD_REMOVED') throw fault;
    const hasGone = await person.confirms('Did the prompt go by itself?');
    await person
      .does('If the prompt is still there, press Cancel. Put the card in again.')
      .catch(unlessSkipped);
    const { bError } = opening.traffic.repliesTo('Secure').slice(before).at(-1) ?? {};
    const reply = bError === undefined ? 'no slot error' : `the slot error ${hex(bError)}`;
    return passed(`The prompt ${hasGone ? 'goes' : 'stays'}, and the reader gives ${reply}.`);
  }),
};

/** What the ACR83's manual leaves open. */
export const ACR83_PROMPT_CHECKS: Record<string, GuidedCheck> = {
  'prompt, change': atPrompt(
    'press 1 1 1 1 Enter, then 2 2 2 2 Enter, read the third prompt, and press 3 3 3 3 Enter',
    async (opening, person) => {
      const { status } = await opening.call('changePin', { fields: threePrompts(SECONDS) });
      if (status !== 'mismatch')
        return failed(`The result was '${status}'.`, `If you did just that: ${REPORT_IT}`);
      const isSame = await person.confirms("Was the third prompt 'Confirm New PIN'?");
      return passed(
        `New PINs that differ are reported. The third prompt is ${isSame ? '' : 'not '}'Confirm New PIN'.`,
      );
    },
  ),

  'PIN structures': atPrompt('press nothing', async (opening) => {
    const outcomeOf = async (data: string): Promise<string> => {
      const asking = opening.call('control', { code: VERIFY_PIN_DIRECT, data });
      await faultOf(asking);
      const bError = opening.traffic.repliesTo('Secure').at(-1)?.bError;
      if (bError === undefined)
        return `gives the status word ${(await asking).subarray(-2).toString('hex')}`;
      return bError === PIN_TIMEOUT ? 'is taken' : `gives the slot error ${hex(bError)}`;
    };
    const breach = await outcomeOf(uncheckedPrompt(0x82, 7, 8));
    const shifted = await outcomeOf(uncheckedPrompt(0x92, 8, 10));
    return passed(
      `An Lc that does not match ${breach}. A block at byte 2 that just holds the digits ${shifted}.`,
    );
  }),
};
