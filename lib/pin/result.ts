/** How a PIN entry can end, and what a card says about its retry counter. */
import { EMPTY } from '../bytes';
import { CcidError } from '../errors';
import { encodeApdu } from '../iso7816/apdu';
import { checkReference, type PinFormatName } from './formats';

/** The pad ended the entry by itself: nothing went to the card, and no try was spent. */
export type PadOutcome = 'cancelled' | 'timeout' | 'mismatch';

/** How a PIN entry ended. `sw` is there whenever the card answered, and is never made up. */
export type PinResult =
  | { status: 'ok'; sw: number }
  /** `triesLeft` is absent if the card does not say. */
  | { status: 'wrong'; sw: number; triesLeft?: number }
  | { status: 'blocked'; sw: number }
  | { status: 'other'; sw: number }
  /** The user pressed cancel, let the time run out, or typed two different new PINs. */
  | { status: 'cancelled' }
  | { status: 'timeout' }
  | { status: 'mismatch' };

/** The state of a PIN, learnt without spending a try. */
export interface PinStatus {
  /** The card says that the PIN is verified, or needs no verifying. */
  verified: boolean;
  /** 0 if the PIN is blocked; absent if the card does not say. */
  triesLeft?: number;
  /** The card's answer to a VERIFY without data. */
  sw: number;
}

const SUCCESS = 0x9000;

function triesIn(sw: number, format: PinFormatName | undefined): number | undefined {
  // EMV has two words for a blocked PIN.
  if (sw === 0x6983 || (sw === 0x6984 && format === 'iso9564-2')) return 0;
  return sw >> 4 === 0x63c ? sw & 0x0f : undefined;
}

/** `hadSecret`: the command held a PIN to check. OpenPGP cards report a wrong one as 6982. */
export function toPinResult(
  sw: number,
  format: PinFormatName | undefined,
  hadSecret: boolean,
): PinResult {
  const triesLeft = triesIn(sw, format);
  if (sw === SUCCESS) return { status: 'ok', sw };
  if (triesLeft === 0) return { status: 'blocked', sw };
  if (triesLeft !== undefined) return { status: 'wrong', sw, triesLeft };
  return {
    status:
      sw === 0x6300 || (format === 'openpgp' && hadSecret && sw === 0x6982) ? 'wrong' : 'other',
    sw,
  };
}

/** Where cards that ignore an empty VERIFY keep the counter: a GET DATA, and the byte in its answer. */
function counterObject(
  format: PinFormatName | undefined,
  reference: number,
): { command: string; at: number } | undefined {
  if (format === 'iso9564-2' && reference === 0x80) return { command: '80ca9f1700', at: 3 };
  if (format !== 'openpgp' || reference < 0x81 || reference > 0x83) return undefined;
  return { command: '00ca00c400', at: reference === 0x83 ? 6 : 4 };
}

/** Asks by VERIFY without data, which ISO 7816-4 (11.5.6) reserves for this. */
export async function queryPinStatus(
  format: PinFormatName | undefined,
  reference: unknown,
  transmit: (command: Buffer) => Promise<{ data: Buffer; sw: number }>,
): Promise<PinStatus> {
  if (format === 'acos3') {
    throw new CcidError(
      'NOT_SUPPORTED',
      'An ACOS3 card has no command that tells the tries left without spending one.',
    );
  }
  const p2 = checkReference(reference);
  const { sw } = await transmit(encodeApdu({ cla: 0, ins: 0x20, p1: 0, p2, data: EMPTY, ne: 0 }));
  let triesLeft = triesIn(sw, format);
  const counter = counterObject(format, p2);
  if (triesLeft === undefined && counter) {
    const answer = await transmit(Buffer.from(counter.command, 'hex'));
    if (answer.sw === SUCCESS) triesLeft = answer.data[counter.at];
  }
  return { verified: sw === SUCCESS, ...(triesLeft !== undefined && { triesLeft }), sw };
}
