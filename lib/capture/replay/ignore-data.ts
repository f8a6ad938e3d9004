import { Mask } from '../formats/masked-bytes';
import { type ApduHeader, ApduMasker, headerOf } from '../masking/apdu-masker';
import { Dissector } from '../traffic/dissector';
import { type CcidEvent, isBulk } from '../traffic/events';
import { isWhole } from '../traffic/message-assembler';

/** Makes wildcards of the data that the caller lets differ, in one interface's commands. */
export function maskIgnoredData(
  events: readonly CcidEvent[],
  ignoreData: (header: ApduHeader) => boolean,
): void {
  const dissector = new Dissector();
  const maskers: (ApduMasker | undefined)[] = [];
  for (const event of events) {
    if (!isBulk(event) || !isWhole(event.frame.bytes, event.kind)) continue;
    const dissected = dissector[event.kind](event.frame);
    if (dissected.direction !== 'command') continue;
    const masker = (maskers[dissected.message.bSlot] ??= new ApduMasker(Mask.wildcard, (start) => ({
      command: ignoreData(headerOf(start)),
    })));
    masker.command(dissected);
  }
}
