/** The events of one interface of a recording, prepared for replay message by message. */
import { ClassRequest, CommandType, HEADER_LENGTH } from '../../ccid/messages';
import { carriesPin } from '../../iso7816/secrets';
import type { ControlSetup } from '../../usb/device';
import {
  describeBlock,
  describeInstruction,
  describeMessage,
  describeRequest,
} from '../decode/describe';
import {
  firstDifference,
  join,
  Mask,
  addMask,
  type MaskedBytes,
  slice,
} from '../formats/masked-bytes';
import { Masker } from '../masking/masker';
import { pinOffset } from '../masking/pin-finder';
import type { Dissected } from '../traffic/dissected';
import { type CcidEvent, isBulk, Offset } from '../traffic/events';
import { ignoredDataMasker } from './ignore-data';
import type { Shown } from './mismatch';
import type { PlayerSettings } from './player';

export function isCommand(event: CcidEvent | undefined, type: CommandType): boolean {
  return event?.kind === 'command' && event.frame.bytes[0] === type;
}

export const isPoll = (event?: CcidEvent): boolean => isCommand(event, CommandType.GetSlotStatus);

export const slotOf = ({ bytes }: MaskedBytes): number => bytes[Offset.bSlot] ?? 0;
export const seqOf = ({ bytes }: MaskedBytes): number => bytes[Offset.bSeq] ?? 0;

export function isSameRequest(event: CcidEvent | undefined, actual: ControlSetup): boolean {
  if (event?.kind !== 'control') return false;
  const { bRequest, wValue } = event.setup;
  // ABORT has bSeq in the high byte of wValue.
  const significant = bRequest === ClassRequest.ABORT ? 0xff : 0xffff;
  return bRequest === actual.bRequest && !((wValue ^ actual.wValue) & significant);
}

/** Whether the driver has to bring it about. All else is the reader's doing. */
export const isHosts = ({ kind }: CcidEvent): boolean => kind === 'command' || kind === 'control';

/** Whether it comes unasked. */
export function isNews(event: CcidEvent): boolean {
  if (event.kind === 'failure') return event.pipe === 'interrupt IN';
  return event.kind === 'notification' || event.kind === 'removal';
}

export function loosen(events: readonly CcidEvent[], { ignoreData }: PlayerSettings): void {
  const [masker, free] = [new Masker(), ignoredDataMasker(ignoreData)];
  for (const event of events) {
    if (!isBulk(event)) continue;
    if (event.kind === 'command')
      addMask(slice(event.frame, Offset.bSeq, Offset.bSeq + 1), Mask.wildcard);
    const dissected = ignoreData && masker.follow(event.frame, event.kind);
    if (dissected) free(dissected);
  }
}

/** Like `firstDifference`, but points at dwLength only if nothing else differs. */
export function messageDifference(expected: MaskedBytes, actual: Buffer): number | undefined {
  const first = firstDifference(expected, actual);
  if (first === undefined || first < Offset.dwLength || first >= Offset.bSlot) return first;
  const later = firstDifference(slice(expected, Offset.bSlot), actual.subarray(Offset.bSlot));
  return later === undefined ? first : Offset.bSlot + later;
}

/** A command in words and with its secrets marked, as if it came after the first `count` events. */
export function showCommand(
  events: readonly CcidEvent[],
  count: number,
  frame: MaskedBytes,
): Shown {
  const masker = new Masker();
  for (const event of events.slice(0, count)) {
    if (isBulk(event)) masker.follow(event.frame, event.kind);
  }
  const dissected = masker.follow(frame, 'command');
  if (!dissected) return { description: 'no whole command', data: frame };
  // The driver is off the recording's course, so this may start an APDU where that had a chain.
  if (dissected.piece && carriesPin(dissected.piece.bytes)) {
    const end = HEADER_LENGTH + (dissected.t1 ? 3 : 0) + pinOffset(dissected.piece.bytes);
    addMask(frame, Mask.secret, end);
  }
  return { description: describeCommand(dissected), data: frame };
}

export function showEvent(events: readonly CcidEvent[], index: number): Shown {
  const event = events[index];
  if (event?.kind === 'command') return showCommand(events, index, event.frame);
  return { description: event?.kind === 'control' ? describeRequest(event.setup) : 'nothing' };
}

function describeCommand(dissected: Dissected): string {
  const block = dissected.t1 && describeBlock(dissected.t1.block);
  const instruction = dissected.pieces && describeInstruction(join(dissected.pieces));
  return [describeMessage(dissected), block, instruction].filter(Boolean).join(', ');
}
