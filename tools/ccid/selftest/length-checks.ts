/** Messages that end just before, at and just after the end of a USB packet, and the longest ones. */
import { answer, firstAnswers } from './answers';
import { challenge, select } from './commands';
import type { Opening } from './opening';
import { faultOf, passed, type Run, skipped, timed, type Traits, type Verdict } from './run';
import { HEADER_LENGTH } from './traffic';

const [COMMAND_HEADER, SW_LENGTH] = [5, 2];

/** With 255 bytes of data, and Le. */
const LONGEST_COMMAND = 261;

/** Cards have small buffers, and some go mute when they overflow. */
const LONGEST_EXTENDED = 1100;

/** What one direction sends. */
interface Direction {
  name: 'out' | 'in';
  packetSize: number;
  /** The longest short APDU. */
  longest: number;
  /** Commands whose APDUs in this direction have these lengths, where a short APDU can. */
  commands(lengths: number[], opening: Opening, isT1: boolean): string[];
  cures: Traits[];
}

export function checkCommandLengths(run: Run, packetSize: number): Promise<Verdict> {
  return checkLengths(run, {
    name: 'out',
    longest: LONGEST_COMMAND,
    packetSize,
    cures: [{ packetGapMs: 10 }, { laggingSequence: true }],
    commands(lengths, { reader }, isT1) {
      const short = lengths.map((length) => length - COMMAND_HEADER);
      const limit = reader.info.descriptor.dwMaxCCIDMessageLength - HEADER_LENGTH;
      // On T=0 an extended command would go in ENVELOPEs, which a SIM takes for something else.
      const chains = isT1 && reader.level === 'extended-apdu' && limit < LONGEST_EXTENDED;
      const extended = chains
        ? [-1, 0, 1].map((n) => Math.max(limit + n - COMMAND_HEADER - 2, 256))
        : [];
      return [
        ...short.filter((lc) => lc > 0 && lc <= 255).map((lc) => select(lc)),
        ...(lengths.includes(LONGEST_COMMAND) ? [select(255, '00')] : []),
        ...[...new Set(extended)].map((lc) => select(lc)),
      ];
    },
  });
}

export function checkResponseLengths(run: Run, packetSize: number): Promise<Verdict> {
  return checkLengths(run, {
    name: 'in',
    longest: 256 + SW_LENGTH,
    packetSize,
    cures: [{ maxIfsd: 48 }],
    commands: (lengths) =>
      lengths
        .map((length) => length - SW_LENGTH)
        .filter((le) => le > 0 && le <= 256)
        .map(challenge),
  });
}

async function checkLengths(run: Run, direction: Direction): Promise<Verdict> {
  const { name, packetSize, cures } = direction;
  const times = new Map<number, number>();
  const fault = await faultOf(sendAll(await run.opened(), direction, times));
  const longest = Math.max(0, ...times.keys());
  if (fault) {
    const cure = await run.findCure(cures, (opening) => sendAll(opening, direction, new Map()));
    return run.failure(
      `It fails after messages of up to ${longest} bytes. ${fault.message}`,
      cure,
      'Run again with another card, to tell whether the card or the reader is at fault.',
    );
  }
  if (longest < Math.min(packetSize, 256)) {
    const what = name === 'out' ? 'takes' : 'gives';
    return skipped(`This card ${what} too little at a time to fill a packet.`);
  }
  const shown = [...times].map(([length, ms]) => `${length}: ${ms}`).join(', ');
  return passed(`Bytes in a message, and ms for its APDU: ${shown}.`);
}

/** Notes in `times` the longest message of each APDU. */
async function sendAll(
  opening: Opening,
  direction: Direction,
  times: Map<number, number>,
): Promise<void> {
  await firstAnswers(opening);
  const { protocol, parsedAtr } = await opening.call('connect', {});
  const isFramed = protocol === 'T=1' && opening.reader.level === 'tpdu';
  const overhead = HEADER_LENGTH + (isFramed ? (parsedAtr.edc === 'CRC' ? 5 : 4) : 0);
  const lengths = [1, 2, 4].flatMap((packets) =>
    [-1, 0, 1].map((n) => packets * direction.packetSize + n - overhead),
  );
  const { messages } = opening.traffic;
  const { level, info } = opening.reader;
  // Only T=1 blocks and extended level can spread an APDU over several messages.
  const isCut = isFramed || level === 'extended-apdu';
  const room = isCut ? Infinity : info.descriptor.dwMaxCCIDMessageLength - HEADER_LENGTH;
  const fitting = [...lengths.filter((length) => length < room), Math.min(room, direction.longest)];
  for (const apdu of direction.commands(fitting, opening, protocol === 'T=1')) {
    const before = messages.length;
    const [, ms] = await timed(() => answer(opening, apdu));
    const own = messages.slice(before).filter((it) => it.direction === direction.name);
    times.set(Math.max(...own.map(({ length }) => length)), ms);
  }
}
