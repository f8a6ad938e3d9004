/** The checks that need a card. */
import type { Card, CcidError, Protocol, ReaderInfo } from '../../../lib/index';
import { hex } from '../output';
import { firstAnswers } from './answers';
import type { PacketSizes } from './descriptors';
import { checkCommandLengths, checkResponseLengths } from './length-checks';
import type { Opening } from './opening';
import {
  failed,
  faultOf,
  passed,
  type Run,
  skipped,
  timed,
  type Traits,
  type Verdict,
} from './run';
import { HEADER_LENGTH } from './traffic';

const WITH_ANSWERS = [
  'warm reset',
  'cold reset',
  'T=0',
  'T=1',
  'command lengths',
  'response lengths',
];

/** Why the first answers failed. */
interface Diagnosis {
  fault?: CcidError;
  cure?: Traits;
}

/** Resolves to whether the card answers. */
export async function checkCard(run: Run, sizes: PacketSizes): Promise<boolean> {
  const first = await run.reopen();
  const [powerFault, ms] = await timed(() => faultOf(first.call('connect', {})));
  if (powerFault?.code === 'NO_CARD') {
    await run.skip(['power', 'level', 'rate', 'answers', ...WITH_ANSWERS], 'No card is in.');
    return false;
  }
  const hasAtr = first.traffic.repliesTo('IccPowerOn').some(hasData);
  if (powerFault && (!hasAtr || ['INVALID_ATR', 'UNSUPPORTED_CARD'].includes(powerFault.code))) {
    await run.check('power', () => failed(powerFault.message, 'Run again with another card.'));
    await run.skip(['level', 'rate', 'answers', ...WITH_ANSWERS], 'The card could not be powered.');
    return false;
  }

  const diagnosis = await diagnose(run, first, powerFault);
  const { fault, cure } = diagnosis;
  Object.assign(run.cures, cure);
  const card = fault && !cure ? undefined : await (await run.opened()).call('connect', {});
  await run.check('power', () => passed(card ? describePower(card, ms) : 'The card gives an ATR.'));
  await run.check('level', () => judgeLevel(run, first, card, diagnosis));
  await run.check('rate', () => judgeRate(run, first.reader.info, card, diagnosis));
  const answers = await run.check('answers', () => judgeAnswers(run, first, diagnosis));
  if (answers.status !== 'passed') {
    await run.skip(WITH_ANSWERS, 'The card does not answer.');
    return false;
  }
  await run.check('warm reset', () => checkReset(run, false));
  await run.check('cold reset', () => checkReset(run, true));
  for (const protocol of ['T=0', 'T=1'] as const)
    await run.check(protocol, () => checkProtocol(run, protocol));
  await run.check('command lengths', () => checkCommandLengths(run, sizes.out ?? 64));
  await run.check('response lengths', () => checkResponseLengths(run, sizes.in ?? 64));
  return true;
}

function hasData({ length, bError }: { length: number; bError?: number }): boolean {
  return bError === undefined && length > HEADER_LENGTH;
}

async function diagnose(run: Run, first: Opening, powerFault?: CcidError): Promise<Diagnosis> {
  const fault = powerFault ?? (await faultOf(firstAnswers(first)));
  if (!fault) return {};
  const { level, info } = first.reader;
  const { dwDataRate, dwMaxDataRate } = info.descriptor;
  const otherLevel = { level: level === 'tpdu' ? 'short-apdu' : 'tpdu' } as const;
  const slowest = { maxDataRate: dwDataRate };
  const cure = await run.findCure(
    [slowest, otherLevel, { ...otherLevel, ...slowest }],
    firstAnswers,
  );
  if (cure?.maxDataRate === undefined) return { fault, cure };
  const faster: Traits[] = [];
  for (let rate = dwMaxDataRate / 2; rate > Math.max(dwDataRate, 9600); rate /= 2)
    faster.push({ ...cure, maxDataRate: Math.floor(rate) });
  return { fault, cure: (await run.findCure(faster, firstAnswers)) ?? cure };
}

function describePower({ atr, voltage }: Card, ms: number): string {
  const supply = voltage ? `${voltage} V` : "the reader's choice of voltage";
  return `ATR ${atr.toString('hex')} at ${supply}, in ${ms} ms.`;
}

const UNDECIDED = 'The card does not answer at either level, or at any rate.';

function judgeLevel(
  run: Run,
  { reader }: Opening,
  card: Card | undefined,
  { cure }: Diagnosis,
): Verdict {
  if (!card) return skipped(UNDECIDED);
  if (cure?.level)
    return run.failure(`It works at ${cure.level} level, not at ${reader.level} level.`, cure);
  if (card.protocol === 'T=0') return skipped('With a T=0 card the levels look alike.');
  return passed(`It works at ${reader.level} level.`);
}

function judgeRate(
  run: Run,
  { descriptor }: ReaderInfo,
  card: Card | undefined,
  { cure }: Diagnosis,
): Verdict {
  if (!card) return skipped(UNDECIDED);
  const { bitRate, parsedAtr } = card;
  if (cure?.maxDataRate !== undefined) {
    const slower = bitRate === undefined ? 'a slower one' : `${bitRate} bit/s`;
    return run.failure(`The card is mute at the fast rate, and answers at ${slower}.`, cure);
  }
  if (bitRate === undefined) return skipped('The reader chooses the rate, and does not tell.');
  if (parsedAtr.Fi === 372 && parsedAtr.Di === 1)
    return skipped(`This card has only the default rate, ${bitRate} bit/s.`);
  return passed(
    `The card answers at ${bitRate} bit/s. The reader claims ${descriptor.dwMaxDataRate}.`,
  );
}

async function judgeAnswers(
  run: Run,
  first: Opening,
  { fault, cure }: Diagnosis,
): Promise<Verdict> {
  if (fault && !cure) {
    const isEmpty = first.traffic
      .repliesTo('XfrBlock')
      .some((reply) => reply.bError === undefined && !hasData(reply));
    return failed(
      isEmpty ? 'The reader reports success, but its answers are empty.' : fault.message,
      'No other level or rate helps. Try another card and USB port, and report it if that is no better.',
    );
  }
  const opening = await run.opened();
  const [statusWords, ms] = await timed(() => firstAnswers(opening));
  const shown = statusWords.map((sw) => hex(sw, 4)).join(' and ');
  return passed(`GET CHALLENGE and a SELECT of no application gave ${shown}, in ${ms} ms.`);
}

async function checkReset(run: Run, cold: boolean): Promise<Verdict> {
  const test = async (opening: Opening): Promise<void> => {
    await opening.call('connect', {});
    const fault = await faultOf(opening.call('reset', { cold }));
    // A slot that hides swaps ends the Card at each reset.
    if (fault && fault.code !== 'CARD_RESET') throw fault;
    await firstAnswers(opening);
  };
  const fault = await faultOf(test(await run.opened()));
  if (!fault) return passed('The card answers after it.');
  return run.failure(
    fault.message,
    await run.findCure(cold ? [] : [{ powerOffFirst: true }], test),
  );
}

async function checkProtocol(run: Run, protocol: Protocol): Promise<Verdict> {
  const opening = await run.opened();
  const { parsedAtr } = await opening.call('connect', {});
  if (!parsedAtr.protocols.includes(protocol === 'T=0' ? 0 : 1))
    return skipped('This card does not offer it.');
  await opening.call('powerOff');
  const fault = await faultOf(firstAnswers(opening, protocol));
  await run.close();
  if (!fault) return passed('The card answers in it.');
  if (fault.code === 'UNSUPPORTED_CARD') return skipped(fault.message);
  return failed(fault.message, `Do not insist on ${protocol} with this card and reader.`);
}
