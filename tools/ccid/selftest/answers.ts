/** Whether a card answers. Any status word will do, since the checks are of the reader. */
import {
  type CardResponse,
  CcidError,
  type Protocol,
  type Quirk,
  type ReaderInfo,
} from '../../../lib/index';
import { challenge, select } from './commands';
import type { Opening } from './opening';

const AUTO_IFSD = 0x400;
const DEFAULT_IFS = 32;

export async function answer(opening: Opening, apdu: string): Promise<CardResponse> {
  const response = await opening.call('transmit', { apdu });
  if ([0x6, 0x9].includes(response.sw >> 12)) return response;
  throw new CcidError('PROTOCOL_ERROR', "The card's answer does not end in a status word.");
}

/**
 * Powers the card, and resolves to two status words. Nothing else may be sent until this has passed.
 *
 * At the wrong level a card gets T=1 blocks for commands. The driver's first ones are harmless:
 * S(IFS request) has the instruction C1, and S(RESYNCH request) is a GET RESPONSE. But a chained
 * I-block starts as VERIFY does, and an R-block as EXTERNAL AUTHENTICATE. So no APDU goes in blocks
 * until the card has agreed to an S(IFS request).
 */
export async function firstAnswers(opening: Opening, protocol?: Protocol): Promise<number[]> {
  const card = await opening.call('connect', { protocol });
  if (card.protocol === 'T=1' && opening.reader.level === 'tpdu' && !opening.traffic.carriesBlocks)
    throw new CcidError(
      'UNSUPPORTED_CARD',
      'Without an S(IFS) exchange the level cannot be tried safely.',
    );
  const { sw } = await answer(opening, challenge(8));
  // With data and Le, which a reader at TPDU level does not take on T=0.
  return [sw, (await answer(opening, select(8, '00'))).sw];
}

/** What makes the driver send S(IFS request) where it would leave that to the reader, or do without. */
export function ifsTraits({ descriptor }: ReaderInfo): Partial<Quirk> {
  const { features, dwFeatures, dwMaxIFSD, bMaxSlotIndex } = descriptor;
  const without = Array<number>(bMaxSlotIndex + 1).fill((dwFeatures & ~AUTO_IFSD) >>> 0);
  return {
    ...(features.autoIfsd && { slotFeatures: without }),
    ...((dwMaxIFSD || DEFAULT_IFS) === DEFAULT_IFS && { maxIfsd: DEFAULT_IFS - 1 }),
  };
}
