/** Whether a card answers. Any status word will do, since the checks are of the reader. */
import { type CardResponse, CcidError, type Protocol } from '../../../lib/index';
import { challenge, select } from './commands';
import type { Opening } from './opening';

/** The length of GET CHALLENGE. */
const SHORTEST_COMMAND = 5;

export async function answer(opening: Opening, apdu: string): Promise<CardResponse> {
  const response = await opening.call('transmit', { apdu });
  if ([0x6, 0x9].includes(response.sw >> 12)) return response;
  throw new CcidError('PROTOCOL_ERROR', "The card's answer does not end in a status word.");
}

/**
 * Powers the card, and resolves to two status words. No longer command may be sent until this has
 * passed: at the wrong level the card gets T=1 blocks for commands, and a chained one starts with
 * 00 20, as VERIFY does.
 */
export async function firstAnswers(opening: Opening, protocol?: Protocol): Promise<number[]> {
  const card = await opening.call('connect', { protocol });
  if (opening.traffic.fellBack)
    throw new CcidError('CARD_MUTE', 'The card could be set up only after a second reset.');
  if (card.protocol === 'T=1' && card.parsedAtr.IFSC < SHORTEST_COMMAND)
    throw new CcidError('UNSUPPORTED_CARD', "The card's blocks are too short for a safe test.");
  const { sw } = await answer(opening, challenge(8));
  // With data and Le, which a reader at TPDU level does not take on T=0.
  return [sw, (await answer(opening, select(8, '00'))).sw];
}
