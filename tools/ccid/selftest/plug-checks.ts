/** Guided: the card and the cable, out and in again. */
import { setTimeout as delay } from 'node:timers/promises';
import type { Opening } from './opening';
import { type Person, unlessSkipped } from './person';
import { failed, faultOf, passed, type Run, skipped, type Verdict } from './run';

/** Longer than an interrupt pipe or the driver's polling takes. */
const NOTICE_MS = 1500;
const ENUMERATION_MS = 10_000;

const [TAKE_OUT, PUT_IN] = ['Take the card out.', 'Put the card in.'];

async function within(ms: number, condition: () => boolean | Promise<boolean>): Promise<boolean> {
  const end = performance.now() + ms;
  while (!(await condition())) {
    if (performance.now() > end) return false;
    await delay(50);
  }
  return true;
}

/** `told`: the driver learnt of it unasked. `asked`: only once it asked. */
async function move(
  opening: Opening,
  person: Person,
  toPresent: boolean,
): Promise<'told' | 'asked' | 'unseen'> {
  await person.does(toPresent ? PUT_IN : TAKE_OUT);
  const isTold = await within(NOTICE_MS, () => opening.reader.cardPresent === toPresent);
  const isPresent = (await opening.call('status')) !== 'absent';
  return isPresent !== toPresent ? 'unseen' : isTold ? 'told' : 'asked';
}

export async function checkCardMoves(run: Run, person: Person): Promise<Verdict> {
  const opening = await run.opened();
  if ((await opening.call('status')) === 'absent') return skipped('No card is in.');
  for (const toPresent of [false, true]) {
    const outcome = await move(opening, person, toPresent);
    if (outcome === 'unseen')
      return failed(
        `The reader still says that ${toPresent ? 'no' : 'a'} card is in.`,
        'If you did move the card, the switch in the slot is stuck, or the reader has none.',
      );
    if (outcome === 'told') continue;
    const polled = await move(await run.reopen({ poll: true }), person, !toPresent).catch(
      unlessSkipped,
    );
    await run.close();
    if (toPresent) await person.does(PUT_IN).catch(unlessSkipped);
    return run.failure(
      'The interrupt pipe is dead: the reader tells of the card only when it is asked.',
      polled === 'told' ? { poll: true } : undefined,
    );
  }
  return passed('The driver heard of both without being asked to look.');
}

export async function checkReplugging(run: Run, person: Person): Promise<Verdict> {
  const { reader } = await run.opened();
  let isRemoved = false;
  reader.once('removed', () => (isRemoved = true));
  await person.does('Unplug the reader.');
  const isNoticed = await within(NOTICE_MS, () => isRemoved);
  await run.close();
  await person.does('Plug it in again, at the same port.').catch(unlessSkipped);
  await within(ENUMERATION_MS, async () => !(await faultOf(run.reopen())));
  await (await run.opened()).call('status');
  if (isNoticed) return passed('The driver noticed, and opened it again.');
  return failed(
    'The driver did not notice the unplugging.',
    'If you did unplug it, report this. Until then a program notices at its next call.',
  );
}
