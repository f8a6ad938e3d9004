/** `usb-ccid/capture`: replay and decode USB captures. See docs/testing.md and docs/captures.md. */
import '../bundle-check';

export type { ApduHeader, ApduParts } from '../secrets/policy';
export { decode } from './decode/decode';
export type { DecodedEntry, DecodedEvent, DecodedMessage, DecodeOptions } from './decode/decode';
export { fixture, type Fixture, type FixtureOptions } from './replay/fixture';
export type { Replay } from './replay/device';
export { replay, type ReplayOptions } from './replay/replay';
