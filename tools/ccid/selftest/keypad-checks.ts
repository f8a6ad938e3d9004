/** Guided: the display and the keys of the ACR83 family. A result never says what was typed. */
import { setTimeout as delay } from 'node:timers/promises';
import type { Keys, KeysOptions } from '../../../lib/index';
import { type GuidedCheck, type Person, unlessSkipped } from './person';
import { failed, faultOf, passed, REPORT_IT, type Run, skipped, timed, type Verdict } from './run';

const DISPLAY_LCD_MESSAGE = 0x4200_081f;
const PATTERN = ['0123456789ABCDEF', 'ghijklmnopqrstuv'];
const SECONDS = 30;
const SHORT_SECONDS = 3;

const AGAIN = `If you pressed just those keys: ${REPORT_IT}`;

/** A check of what the pad makes of some keys. */
function typing(
  keys: string,
  options: KeysOptions,
  judge: (keys: Keys, ms: number, run: Run, person: Person) => Verdict | Promise<Verdict>,
): GuidedCheck {
  return async (run, person) => {
    await person.willDo(`on the pad ${keys}`);
    const opening = await run.opened();
    await opening.call('display', { lines: ['Selftest'] });
    const [typed, ms] = await timed(() =>
      opening.call('readKeys', { entrySeconds: SECONDS, ...options }),
    );
    return judge(typed, ms, run, person);
  };
}

/** For keys that the manual says nothing of: any of the known outcomes passes. */
function observed(outcomes: Record<string, string>): (keys: Keys) => Verdict {
  return ({ reason, digits }) => {
    const text = outcomes[`${digits} ${reason}`];
    return text ? passed(text) : skipped(`It ended by ${reason}, with no digits that tell.`);
  };
}

export const KEYPAD_CHECKS: Record<string, GuidedCheck> = {
  async display(run, person) {
    const wasBlank = await person.confirms('Is the display blank?');
    const opening = await run.opened();
    await opening.call('display', { lines: PATTERN });
    if (!(await person.confirms(`Does it now show ${PATTERN.join(' above ')}?`)))
      return failed('It does not show the text that it is sent.', REPORT_IT);
    await opening.call('control', { code: DISPLAY_LCD_MESSAGE, data: 'e9' });
    const isMark = await person.confirms('Does it now show one question mark?');
    return passed(
      `It shows both lines. It was ${wasBlank ? '' : 'not '}blank before, and shows E9h as ${isMark ? "'?'" : "something other than '?'"}.`,
    );
  },

  'digit keys': typing('press 1 2 3 4 5 6 7 8 9 0, then Enter', {}, async (keys, _, __, person) => {
    if (keys.reason !== 'enter' || keys.digits !== '1234567890')
      return failed(`It ended by ${keys.reason}, and not with those ten digits and Enter.`, AGAIN);
    const isRestored = await person.confirms("Does the display show 'Selftest' and nothing else?");
    return passed(`All ten work, and Enter. The display is ${isRestored ? '' : 'not '}put back.`);
  }),

  'cancel key': typing('press Cancel', {}, ({ reason }) =>
    reason === 'cancel' ? passed('It ends the entry.') : failed(`It ended by ${reason}.`, AGAIN),
  ),

  'backspace key': typing(
    'press 1, 2, the key that corrects a digit, then Enter',
    {},
    observed({
      '1 enter': 'It drops a digit.',
      ' enter': 'It drops all digits.',
      '12 enter': 'It does nothing.',
    }),
  ),

  'last key': typing(
    'press 1, the one key that you have not used yet, then Enter',
    {},
    observed({
      '1 enter': 'It does nothing.',
      ' enter': 'It drops a digit.',
      '1 cancel': 'It cancels.',
      ' cancel': 'It cancels.',
    }),
  ),

  'too few and too many digits': typing(
    'press 1, Enter, 2, 3, Enter',
    { minLength: 2, maxLength: 2 },
    observed({
      '12 enter': 'It ignores Enter before the minimum, and digits past the maximum.',
      '13 enter':
        'It ignores Enter before the minimum. A digit past the maximum replaces the last.',
      '23 enter': 'Enter before the minimum starts the entry over.',
      '1 enter': 'Enter ends the entry even before the minimum.',
    }),
  ),

  'keys typed ahead': typing(
    'press 1, and Enter right after it',
    { maxLength: 1, endOn: ['max-length', 'timeout'] },
    async ({ reason }, _, run) => {
      if (reason !== 'max-length') return skipped(`It ended by ${reason}.`);
      await delay(1500);
      const next = await (await run.opened()).call('readKeys', { entrySeconds: 1 });
      const fate = next.reason === 'enter' ? 'is kept for the next one' : 'is dropped';
      return passed(`An Enter after an entry that ended by its length ${fate}.`);
    },
  ),

  'start of the timeout': typing(
    'press 1 about once a second, six times or until the entry ends',
    { entrySeconds: SHORT_SECONDS, endOn: ['timeout'] },
    async (_, ms, __, person) => {
      if (!(await person.confirms('Were your keys spread over three seconds or more?')))
        return skipped('The keys were not spread out.');
      const isPerKey = ms > 1000 * SHORT_SECONDS + 1500;
      const how = isPerKey ? 'starts over with each key' : 'counts from the prompt';
      return passed(`It ${how}: ${SHORT_SECONDS} s took ${(ms / 1000).toFixed(1)}.`);
    },
  ),

  async 'timeout that is not asked for'(run, person) {
    await person.willDo('press nothing on the pad for a few seconds');
    const opening = await run.opened();
    const options = { entrySeconds: 1, endOn: ['enter', 'cancel'], timeoutMs: 4000 } as const;
    const reading = opening.call('readKeys', options);
    if ((await faultOf(reading))?.code === 'TIMEOUT') {
      await person.does('If the pad is still waiting, press Cancel on it.').catch(unlessSkipped);
      return passed("Reading keys does not end by itself unless 'timeout' is in endOn.");
    }
    const { reason } = await reading;
    if (reason !== 'timeout') return skipped(`It ended by ${reason}.`);
    return passed("Reading keys times out even without 'timeout' in endOn.");
  },
};
