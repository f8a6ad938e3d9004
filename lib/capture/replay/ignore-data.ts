import { Mark } from '../formats/masked-bytes';
import { ApduMarker, type ApduHeader, headerOf } from '../masking/apdu-masker';
import type { Step } from '../traffic/dissected';

/** Gives a function that takes an interface's steps in order, and frees the data that may differ. */
export function loosener(ignoreData?: (header: ApduHeader) => boolean): (step: Step) => void {
  const markers: (ApduMarker | undefined)[] = [];
  return (step) => {
    if (!ignoreData || step.direction !== 'command') return;
    const marker = (markers[step.message.bSlot] ??= new ApduMarker(Mark.free, (start) => ({
      command: ignoreData(headerOf(start)),
    })));
    marker.command(step);
  };
}
