import { writeFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import { replay } from '../../../lib/capture/index';
import { Opening } from '../../../tools/ccid/selftest/opening';
import { Skip } from '../../../tools/ccid/selftest/run';
import { sleep } from '../../support/readers';

/** What a person does for each instruction, in the terms of a simulated reader or of one in the guest. */
const ACTIONS = [
  [/^Take the card out/, 'remove'],
  [/Put (a|the) card in/, 'insert'],
  [/^Unplug/, 'unplug'],
  [/^Plug it in/, 'plug'],
  [/8 9 0, then Enter/, ['1234567890', 'enter']],
  [/(pad|prompt) press Cancel/, ['cancel']],
  [/corrects a digit/, ['12', 'backspace', 'enter']],
  [/not used yet/, ['1', 'enter']],
  [/1, Enter, 2, 3/, ['1', 'enter', '23', 'enter']],
  [/Enter right after/, ['1', 'enter']],
  [/once a second/, ['111']],
  [/not your PIN/, ['1234', 'enter']],
  [/third prompt, and/, ['1111', 'enter', '2222', 'enter', '3333', 'enter']],
  [/prompt take the card out/, 'remove later'],
];

export async function obey(instruction, hands) {
  const [, action] = ACTIONS.find(([pattern]) => pattern.test(instruction)) ?? [];
  if (Array.isArray(action)) await hands.press(...action);
  else if (action === 'remove later') hands.atPrompt().then(hands.remove);
  else if (action) await hands[action]();
}

/** Someone at a simulated reader who says yes to everything, and skips what does not match `only`. */
export function personAt(
  device,
  { only = /./, pauseMs = 0, press = (...keys) => device.keypad.press(...keys) } = {},
) {
  const { card } = device;
  const hands = {
    press,
    remove: () => device.remove(),
    insert: () => device.card ?? device.insert(card),
    unplug: () => device.unplug(),
    plug: () => device.plug(),
    atPrompt: () => sleep(100),
  };
  async function does(text) {
    if (!only.test(text)) throw new Skip('skipped');
    await sleep(pauseMs);
    await obey(text, hands);
  }
  return { does, willDo: does, confirms: async () => true };
}

export const recordingOf = ({ recording }) => gunzipSync(Buffer.from(recording, 'base64'));

/** Makes each call of a report's journals on its recording, and expects the same outcomes. */
export async function replayReport({ reader, openings }, file) {
  for (const each of openings) {
    writeFileSync(file, recordingOf(each));
    const device = await replay(file);
    if (!each.journal) continue;
    const opening = await Opening.open({ device, quirks: each.quirks, slot: reader.slot });
    for (const { call, args, outcome } of each.journal) {
      if (call !== 'status') await opening.call(call, args).catch(() => {});
      // The driver's own polls are not in the journal, so it may take more to get as far.
      else
        for (
          let i = 0;
          i < 1000 && (await opening.reader.status().catch(() => outcome)) !== outcome;
          i++
        )
          await setImmediate();
    }
    await opening.reader.close();
    const expected = each.journal.filter(({ call }) => call !== 'status');
    expect(JSON.stringify(opening.journal, null, 1)).to.equal(JSON.stringify(expected, null, 1));
  }
}
