/** `usb-ccid/capture`: replay and decode USB captures. See docs/testing.md and docs/captures.md. */
export type { ApduHeader, ApduParts } from './apdu-marker';
export { decode } from './decode';
export type { DecodedEntry, DecodedEvent, DecodedMessage, DecodeOptions } from './decode';
export { fixture, type Fixture, type FixtureOptions } from './fixture';
export type { Replay } from './replay/device';
export { replay, type ReplayOptions } from './replay/replay';
