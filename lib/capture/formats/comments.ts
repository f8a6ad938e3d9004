/** What our recordings add to plain pcapng. Comments show in Wireshark and survive its editing. */
import { CcidError } from '../../errors';
import type { Range } from './masked-bytes';

/** Goes up when an older release would replay a newer recording wrongly. */
const FORMAT_VERSION = 1;

export const VERSION_COMMENT = `usb-ccid recording, format ${FORMAT_VERSION}`;

/** Whether a section's comment is that of a recording. Throws if it is one that we cannot read. */
export function isVersionComment(comment: string): boolean {
  const version = /^usb-ccid recording, format (\d{1,9})/.exec(comment)?.[1];
  if (version !== undefined && Number(version) !== FORMAT_VERSION) {
    throw new CcidError(
      'INVALID_CAPTURE',
      `The recording has format ${version}, but this release of usb-ccid reads format ` +
        `${FORMAT_VERSION}. Upgrade usb-ccid, or record it again.`,
    );
  }
  return version !== undefined;
}

const MASKED = 'usb-ccid masked bytes ';

/** `usb-ccid masked bytes 15-22`: the first and the last, counted from the start of the message. */
export function encodeMaskComment(ranges: readonly Range[]): string {
  return MASKED + ranges.map(([start, end]) => `${start}-${end - 1}`).join(', ');
}

export function parseMaskComment(comment: string): Range[] {
  if (!comment.startsWith(MASKED)) return [];
  return [...comment.matchAll(/(\d{1,9})-(\d{1,9})/g)].map(([, first, last]) => [
    Number(first),
    Number(last) + 1,
  ]);
}
