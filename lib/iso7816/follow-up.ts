/** What the status words 61xx and 6Cxx ask for: ISO/IEC 7816-4, section 5.6. */
import { EMPTY } from '../bytes';
import { CcidError } from '../errors';
import { type Apdu, encodeApdu, GET_RESPONSE } from './apdu';
import type { Protocol } from './atr';
import { companionClass, hasSecureMessaging } from './class-byte';
import { isPinInstruction } from './pin-instructions';

/** Yields commands and is resumed with their responses, each at least a status word. */
export type FollowUp = Generator<Buffer, Buffer, Buffer>;

const MORE_DATA = 0x61;
const WRONG_LE = 0x6c;
const CLASS_NOT_SUPPORTED = 0x6e;

/** Enough for 64 KiB in pieces of 16 bytes. */
export const MAX_GET_RESPONSES = 4096;

const sw1 = (response: Buffer): number | undefined => response[response.length - 2];
const announced = (response: Buffer): number => response[response.length - 1] || 256;

export function asksForRepeat(response: Buffer): boolean {
  return sw1(response) === WRONG_LE;
}

export function needsFollowUp(response: Buffer): boolean {
  const status = sw1(response);
  return status === MORE_DATA || status === WRONG_LE;
}

/** Turns the card's first response into the whole one. */
export function* followUp(command: Apdu, first: Buffer, protocol: Protocol): FollowUp {
  // T=0 has no room for Le beside data: the repeat would be the very same command, run twice.
  const canCorrect = command.data.length === 0 || (command.ne > 0 && protocol === 'T=1');
  // Under secure messaging the repeat would bear a spent MAC, and the card would end the channel.
  const mayRepeat =
    canCorrect && !isPinInstruction(command.ins) && !hasSecureMessaging(command.cla);
  return yield* fetchRest(command, mayRepeat ? yield* corrected(command, first) : first);
}

/** Whether a T=0 card may be holding data back behind a warning: ETSI TS 102 221, 7.3.1.1.4, and EMV. */
export function isWarningToCase4({ data, ne, ins }: Apdu, response: Buffer): boolean {
  const status = sw1(response) ?? 0;
  const isWarning =
    status === 0x62 ||
    status === 0x63 ||
    (status >> 4 === 0x9 && response.readUInt16BE(0) !== 0x9000);
  return response.length === 2 && isWarning && data.length > 0 && ne > 0 && !isPinInstruction(ins);
}

/** Fetches that data. The warning stays the command's status word, unless the data breaks off. */
export function* followWarning(command: Apdu, warning: Buffer): FollowUp {
  const response = yield* fetchRest(command, Buffer.of(MORE_DATA, 0));
  const isWhole = response.length === 2 || response.readUInt16BE(response.length - 2) === 0x9000;
  return isWhole ? Buffer.concat([response.subarray(0, -2), warning]) : response;
}

function* fetchRest(command: Apdu, first: Buffer): FollowUp {
  let response = first;
  const parts: Buffer[] = [];
  let cla = companionClass(command.cla);
  while (sw1(response) === MORE_DATA) {
    if (parts.push(response.subarray(0, -2)) > MAX_GET_RESPONSES) {
      throw new CcidError(
        'PROTOCOL_ERROR',
        `The card still announces more data after ${MAX_GET_RESPONSES} GET RESPONSE commands.`,
      );
    }
    const ne = announced(response);
    response = yield* getResponse(cla, ne);
    // Some cards, the ACOS3 among them, know GET RESPONSE only in their own class.
    if (sw1(response) === CLASS_NOT_SUPPORTED && cla !== command.cla) {
      cla = command.cla;
      response = yield* getResponse(cla, ne);
    }
  }
  return Buffer.concat([...parts, response]);
}

function* getResponse(cla: number, ne: number): FollowUp {
  const command = { cla, ins: GET_RESPONSE, p1: 0, p2: 0, data: EMPTY, ne };
  return yield* corrected(command, yield encodeApdu(command));
}

/** Repeats a command once, with the Le that the card names. */
function* corrected(command: Parameters<typeof encodeApdu>[0], response: Buffer): FollowUp {
  if (sw1(response) !== WRONG_LE || response.length > 2 || announced(response) === command.ne)
    return response;
  return yield encodeApdu({ ...command, ne: announced(response) });
}
