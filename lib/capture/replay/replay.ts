/** Puts a replay together from a capture. */
import { checkOneOf, checkType } from '../../arguments';
import { findCcidInterfaces } from '../../ccid/interfaces';
import { CcidError } from '../../errors';
import { sharePolicy } from '../../secrets/device-policy';
import { type ApduHeader, type MaskHook, SecretsPolicy } from '../../secrets/policy';
import { openCapture } from '../traffic/capture';
import type { CcidEvent } from '../traffic/events';
import { type CaptureOptions, checkCaptureOptions, warnerOf } from '../traffic/options';
import { ApduPlayer } from './apdu-player';
import { type Replay, ReplayDevice, type ReplayMode } from './device';
import { extractExchanges } from './exchanges';
import { maskIgnoredData } from './ignore-data';
import { descriptorsFor, inferAtrs, type ReaderHints } from './infer';
import { MessagePlayer } from './message-player';
import { assignOrigins } from './origins';
import { SetUpAnswers } from './set-up-answers';

/** What {@link replay} takes. */
export interface ReplayOptions extends CaptureOptions, ReaderHints {
  /**
   * By default `'messages'` for our own recordings, which keeps their line faults and removals, and
   * `'apdus'` for other drivers' captures. In both, the driver's own set-up is free to differ.
   */
  mode?: ReplayMode | undefined;
  /** `'recorded'` makes the reader take as long as it did. By default it answers at once. */
  timing?: 'instant' | 'recorded' | undefined;
  /** Chooses commands whose data may differ from the capture's, such as those with a nonce. */
  ignoreData?: ((header: ApduHeader) => boolean) | undefined;
  /** Chooses more data to keep out of mismatches, and out of the log of the reader that is opened on it. */
  mask?: MaskHook | undefined;
}

export function checkReplayOptions(name: string, options: Omit<ReplayOptions, 'mask'>): void {
  checkCaptureOptions(name, options, [
    'mode',
    'timing',
    'ignoreData',
    'mask',
    'model',
    'descriptor',
  ]);
  checkOneOf('mode', options.mode ?? 'apdus', ['messages', 'apdus']);
  checkOneOf('timing', options.timing ?? 'instant', ['instant', 'recorded']);
  checkOneOf('model', options.model ?? 'acr83', ['acr83', 'acr83-tpdu']);
  checkType('ignoreData', options.ignoreData, 'function');
  if (options.model !== undefined && options.descriptor !== undefined) {
    throw new CcidError('INVALID_ARGUMENT', 'Give model or descriptor, not both');
  }
}

/**
 * Reads a capture and resolves to a device that behaves as the captured reader did. A command that
 * is not the capture's next rejects with `REPLAY_MISMATCH`. It needs neither hardware nor libusb.
 */
export async function replay(file: string, options: ReplayOptions = {}): Promise<Replay> {
  checkReplayOptions('replay', options);
  checkType('mask', options.mask, 'function');
  const warn = warnerOf(options);
  const { reader, recordingFormat, events } = await openCapture(file, options, 'holds');
  const isRecording = recordingFormat !== undefined;
  const channels: CcidEvent[][] = [];
  for await (const batch of events) {
    for (const event of batch) {
      while (channels.length <= event.channel) channels.push([]);
      channels[event.channel]?.push(event);
    }
  }

  const descriptors = descriptorsFor(reader.descriptors, channels, options, warn);
  const mode = options.mode ?? (isRecording && reader.descriptors.complete ? 'messages' : 'apdus');
  const timed = options.timing === 'recorded';
  const interfaces = findCcidInterfaces(descriptors.configuration, true);
  const secrets = new SecretsPolicy().add(options.mask);
  sharePolicy(descriptors, secrets);
  return new ReplayDevice(descriptors, mode, interfaces, (channel, pipes) => {
    const own = channels[channel] ?? [];
    // A player keeps what it needs.
    channels[channel] = [];
    // The capture was cut before the answer; better to say so than to make the driver wait for it.
    if (own.at(-1)?.kind === 'command') own.pop();
    assignOrigins(own, recordingFormat, descriptors);
    if (options.ignoreData) maskIgnoredData(own, options.ignoreData);
    if (mode === 'messages') return new MessagePlayer(own, pipes, timed, secrets);
    const captured = extractExchanges(own, isRecording);
    inferAtrs(captured, warn);
    return new ApduPlayer(captured, new SetUpAnswers(own), pipes, timed, secrets);
  });
}
