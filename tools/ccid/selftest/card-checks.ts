/** The checks that need a card. */
import { type Card, CcidError, type Protocol, type ReaderInfo } from '../../../lib/index';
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

const WITH_ANSWERS: Record<string, (run: Run, sizes: PacketSizes) => Promise<Verdict>> = {
  'warm reset': (run) => checkReset(run, false),
  'cold reset': (run) => checkReset(run, true),
  'T=0': (run) => checkProtocol(run, 'T=0'),
  'T=1': (run) => checkProtocol(run, 'T=1'),
  'command lengths': (run, sizes) => checkCommandLengths(run, sizes.out ?? 64),
  'response lengths': (run, sizes) => checkResponseLengths(run, sizes.in ?? 64),
};

const WITH_POWER = ['level', 'rate', 'answers', ...Object.keys(WITH_ANSWERS)];

/** What was wrong with the first answers. */
interface Diagnosis {
  fault?: CcidError;
  /** The fast rate failed, whether or not the driver got by at another. */
  isSlow?: boolean;
  /** Absent if the card cannot be made to answer. */
  cure?: Traits;
}

/** Resolves to whether the card answers. */
export async function checkCard(run: Run, sizes: PacketSizes): Promise<boolean> {
  const first = await run.reopen();
  const [powerFault, ms] = await timed(() => faultOf(first.call('connect', {})));
  if (powerFault?.code === 'NO_CARD') {
    await run.skip(['power', ...WITH_POWER], 'No card is in.');
    return false;
  }
  const hasAtr = first.traffic.repliesTo('IccPowerOn').some(hasData);
  if (powerFault && (!hasAtr || ['INVALID_ATR', 'UNSUPPORTED_CARD'].includes(powerFault.code))) {
    await run.check('power', () =>
      powerFault.code === 'UNSUPPORTED_CARD'
        ? skipped(powerFault.message)
        : failed(powerFault.message, 'Run again with another card.'),
    );
    await run.skip(WITH_POWER, 'The card could not be powered.');
    return false;
  }

  const diagnosis = await diagnose(run, first, powerFault);
  const { cure } = diagnosis;
  Object.assign(run.cures, cure);
  const card = cure && (await (await run.opened()).call('connect', {}));
  await run.check('power', () => passed(card ? describePower(card, ms) : 'The card gives an ATR.'));
  await run.check('level', () => judgeLevel(run, first, card, diagnosis));
  await run.check('rate', () => judgeRate(run, first.reader.info, card, diagnosis));
  await run.check('answers', () => judgeAnswers(run, first, diagnosis));
  for (const [name, check] of Object.entries(WITH_ANSWERS)) {
    await run.check(name, async () => {
      if (!cure) return skipped('The card does not answer.');
      const isIn = (await (await run.opened()).call('status')) !== 'absent';
      return isIn ? check(run, sizes) : skipped('The card has gone.');
    });
  }
  return cure !== undefined;
}

function hasData({ length, bError }: { length: number; bError?: number }): boolean {
  return bError === undefined && length > HEADER_LENGTH;
}

async function diagnose(run: Run, first: Opening, powerFault?: CcidError): Promise<Diagnosis> {
  const fault = powerFault ?? (await faultOf(firstAnswers(first)));
  const { level, info } = first.reader;
  const { dwDataRate, dwMaxDataRate } = info.descriptor;
  const otherLevel = { level: level === 'tpdu' ? 'short-apdu' : 'tpdu' } as const;
  const slowest = { maxDataRate: dwDataRate };
  const candidates = [slowest, otherLevel, { ...otherLevel, ...slowest }];
  const cure = fault ? await run.findCure(candidates, firstAnswers) : {};
  if (!cure) return { fault };
  const isSlow = fault
    ? cure.maxDataRate !== undefined || !(await run.worksWith(cure, atFirstTry))
    : first.traffic.fellBack;
  if (!isSlow) return { fault, cure };

  const slower: Traits[] = [];
  for (let rate = dwMaxDataRate / 2; rate > Math.max(dwDataRate, 9600); rate /= 2)
    slower.push({ ...cure, maxDataRate: Math.floor(rate) });
  slower.push({ ...cure, ...slowest }, { ...cure, noPps: true });
  return { fault, isSlow, cure: (await run.findCure(slower, atFirstTry)) ?? cure };
}

async function atFirstTry(opening: Opening): Promise<void> {
  await firstAnswers(opening);
  if (opening.traffic.fellBack) throw new CcidError('CARD_MUTE', 'It took a second reset.');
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
  const { level } = reader.info.descriptor;
  const remark =
    level === reader.level ? '' : `, as the driver knew, although its descriptor says ${level}`;
  return passed(`It works at ${reader.level} level${remark}.`);
}

function judgeRate(
  run: Run,
  { descriptor }: ReaderInfo,
  card: Card | undefined,
  { cure, isSlow }: Diagnosis,
): Verdict {
  if (!card) return skipped(UNDECIDED);
  const { bitRate, parsedAtr } = card;
  if (isSlow) {
    const slower = bitRate === undefined ? 'a slower one' : `${bitRate} bit/s`;
    const isDefault = cure?.noPps === true || (cure?.maxDataRate ?? 0) <= descriptor.dwDataRate;
    const doubt = isDefault
      ? ' If other cards pass, this one is the cause and you need no row.'
      : '';
    return run.failure(
      `The card is mute at the fast rate, and answers at ${slower}.${doubt}`,
      cure,
    );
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
  if (fault?.code === 'UNSUPPORTED_CARD' && !cure) return skipped(fault.message);
  if (fault && cure && Object.keys(cure).length === 0) return run.failure(fault.message, cure);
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
