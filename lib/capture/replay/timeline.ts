/** The events of one interface of a recording, and the searches ahead of the place that is reached. */
import { CommandType } from '../../ccid/messages';
import type { MaskedBytes } from '../formats/masked-bytes';
import { type Attribution, type CcidEvent, Offset } from '../traffic/events';

export function isCommand(event: CcidEvent | undefined, type: CommandType): boolean {
  return event?.kind === 'command' && event.frame.bytes[0] === type;
}

export const isPoll = (event?: CcidEvent): boolean => isCommand(event, CommandType.GetSlotStatus);

export const slotOf = ({ bytes }: MaskedBytes): number => bytes[Offset.bSlot] ?? 0;
export const seqOf = ({ bytes }: MaskedBytes): number => bytes[Offset.bSeq] ?? 0;
export const iccStatusIn = ({ bytes }: MaskedBytes): number => (bytes[Offset.bStatus] ?? 0) & 3;

/** Whether the driver has to bring it about. All else is the reader's doing. */
export const isFromHost = ({ kind }: CcidEvent): boolean =>
  kind === 'command' || kind === 'control';

/** Whether the reader does it without being asked. */
export function isUnsolicited(event: CcidEvent): boolean {
  if (event.kind === 'failure') return event.pipe === 'interrupt IN';
  return event.kind === 'notification' || event.kind === 'removal';
}

const REQUIRED: readonly (Attribution | undefined)[] = [
  undefined,
  'application',
  'adapted',
  'presumed-application',
];

/** Whether the application is held to it. The driver may leave out anything else that the host did. */
export function isRequired(event: CcidEvent): boolean {
  return event.kind === 'command' && REQUIRED.includes(event.origin);
}

type Test = (event: CcidEvent) => boolean;

export class Timeline {
  /** The index of the first event that has not been played. */
  cursor = 0;
  /** Where each search last stopped. Going on from there keeps a whole replay linear. */
  readonly #found = new Map<Test, number>();

  constructor(readonly events: readonly CcidEvent[]) {}

  /** The index of the application's next command, or the end. */
  get nextRequired(): number {
    return this.#next(isRequired);
  }

  /** The number of that command's packet. */
  get nextRequiredPacket(): number {
    return this.events[this.nextRequired]?.packet ?? Infinity;
  }

  /** The index of the next unsolicited event, if it comes before that command. */
  get nextUnsolicited(): number | undefined {
    const index = this.#next(isUnsolicited);
    return index < this.nextRequired ? index : undefined;
  }

  /** The first wanted event before the application's next command, and not beyond a `barrier`. */
  find(isWanted: Test, isBarrier?: Test): number | undefined {
    for (let index = this.cursor, end = this.nextRequired; index < end; index++) {
      const event = this.events[index] as CcidEvent;
      if (isWanted(event)) return index;
      if (isBarrier?.(event)) break;
    }
    return undefined;
  }

  #next(isWanted: Test): number {
    let index = Math.max(this.#found.get(isWanted) ?? 0, this.cursor);
    for (let event; (event = this.events[index]) && !isWanted(event);) index++;
    this.#found.set(isWanted, index);
    return index;
  }
}
