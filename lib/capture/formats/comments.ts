/** What our recordings add to plain pcapng. Comments show in Wireshark and survive its editing. */
import type { Origin } from '../../ccid/origin';
import { CcidError } from '../../errors';
import type { Range } from './masked-bytes';

/**
 * Goes up when an older release would replay a newer recording wrongly. Every earlier format is
 * still read. Format 1 lacks the comments that give a command's origin.
 */
const FORMAT_VERSION = 2;

export const VERSION_COMMENT = `usb-ccid recording, format ${FORMAT_VERSION}`;

/** The format, if a section's comments are a recording's. Throws if it is one that we cannot read. */
export function parseVersionComments(comments: readonly string[]): number | undefined {
  const digits = /^usb-ccid recording, format (\d{1,9})/m.exec(comments.join('\n'))?.[1];
  if (digits === undefined) return undefined;
  const version = Number(digits);
  if (version >= 1 && version <= FORMAT_VERSION) return version;
  throw new CcidError(
    'INVALID_CAPTURE',
    `The recording has format ${version}, but this release of usb-ccid reads formats 1 to ` +
      `${FORMAT_VERSION}. Upgrade usb-ccid, or record it again.`,
  );
}

/** What a recording notes about a packet. */
export interface PacketNotes {
  /** The parts of its data that were masked. */
  erased?: Range[];
  /** Of a command, unless it is simply the application's. */
  origin?: Origin;
}

const MASKED = 'usb-ccid masked bytes ';
const ORIGINS = ['adapted', 'driver'] as const;
const originComment = (origin: Origin): string => `usb-ccid origin: ${origin}`;

/** In `usb-ccid masked bytes 15-22` are the first and the last, counted from the start of the message. */
export function encodePacketComments({
  erased = [],
  origin = 'application',
}: PacketNotes): string[] {
  const ranges = erased.map(([start, end]) => `${start}-${end - 1}`).join(', ');
  return [
    ...(ranges ? [MASKED + ranges] : []),
    ...(origin === 'application' ? [] : [originComment(origin)]),
  ];
}

export function parsePacketComments(comments: readonly string[]): PacketNotes {
  const ranges = comments.filter((comment) => comment.startsWith(MASKED)).join();
  return {
    erased: [...ranges.matchAll(/(\d{1,9})-(\d{1,9})/g)].map(([, first, last]) => [
      Number(first),
      Number(last) + 1,
    ]),
    origin: ORIGINS.find((origin) => comments.includes(originComment(origin))),
  };
}
