import { Mask } from '../formats/masked-bytes';
import { ApduMasker, type ApduHeader, headerOf } from '../masking/apdu-masker';
import type { Dissected } from '../traffic/dissected';

/** Gives a function that takes an interface's messages in order, and masks the data that may differ. */
export function ignoredDataMasker(
  ignoreData?: (header: ApduHeader) => boolean,
): (dissected: Dissected) => void {
  const maskers: (ApduMasker | undefined)[] = [];
  return (dissected) => {
    if (!ignoreData || dissected.direction !== 'command') return;
    const masker = (maskers[dissected.message.bSlot] ??= new ApduMasker(Mask.wildcard, (start) => ({
      command: ignoreData(headerOf(start)),
    })));
    masker.command(dissected);
  };
}
