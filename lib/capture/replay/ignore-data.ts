import { type ApduHeader, headerOf } from '../../secrets/policy';
import { Mask } from '../formats/masked-bytes';
import { ApduMasker } from '../masking/apdu-masker';
import { dissectAll } from '../traffic/dissector';
import type { CcidEvent } from '../traffic/events';

/** Makes wildcards of the data that the caller lets differ, in one interface's commands. */
export function maskIgnoredData(
  events: readonly CcidEvent[],
  ignoreData: (header: ApduHeader) => boolean,
): void {
  const maskers: (ApduMasker | undefined)[] = [];
  for (const [, dissected] of dissectAll(events)) {
    if (dissected.direction !== 'command') continue;
    const masker = (maskers[dissected.message.bSlot] ??= new ApduMasker(Mask.wildcard, (start) => ({
      command: ignoreData(headerOf(start)),
    })));
    masker.command(dissected);
  }
}
