/**
 * Opens a capture and gives the events of one reader.
 *
 * Which reader is meant, and whether the capture is sound, shows only at its end. So it is read
 * through first, keeping the CCID events; if they prove too many, it is read again to stream them.
 */
import { stat } from 'node:fs/promises';
import { BusWatcher } from './bus-watcher';
import { chooseReader, type ObservedReader } from './choose';
import { type CcidEvent, isBulk } from './events';
import { CaptureFile } from './formats/file';
import type { ObservedDevice } from './observed-device';
import { type CaptureOptions, checkPath, warnerOf } from './options';

export interface Capture {
  reader: ObservedReader;
  /** Whether our recorder wrote it. */
  isRecording: boolean;
  /** When its first packet was captured, in microseconds. */
  start: number;
  /** The reader's events in order, in batches. */
  events: AsyncIterable<CcidEvent[]> | CcidEvent[][];
}

/** Roughly what an event takes in memory besides its bytes. */
const EVENT_OVERHEAD = 512;

/** `budget` is how many bytes of events may be kept in memory. */
export async function openCapture(
  path: string,
  options: CaptureOptions,
  budget = Infinity,
): Promise<Capture> {
  checkPath(path);
  // A pipe can be read only once. A path that is wrong fails below, with the reason.
  const canReread = await stat(path).then(
    (found) => found.isFile(),
    () => false,
  );
  let kept: [CcidEvent, ObservedDevice][] | undefined = [];
  const watcher = new BusWatcher((event, device) => {
    budget -= EVENT_OVERHEAD + (isBulk(event) ? 2 * event.frame.bytes.length : 0);
    if (budget < 0 && canReread) kept = undefined;
    kept?.push([event, device]);
  });
  const file = new CaptureFile(path, warnerOf(options));
  let start: number | undefined;
  for await (const packets of file.packets()) {
    start ??= packets[0]?.time;
    for (const packet of packets) watcher.take(packet);
  }

  const reader = chooseReader([...watcher.devices], options);
  // A device is known in both readings by the number of its first packet.
  const firsts = new Set(reader.devices.map(({ first }) => first));
  const isChosen = ({ first }: ObservedDevice): boolean => firsts.has(first);
  const found = (kept as [CcidEvent, ObservedDevice][] | undefined)?.filter(([, of]) =>
    isChosen(of),
  );
  return {
    reader,
    isRecording: file.isRecording,
    start: start ?? 0,
    events: found ? [found.map(([event]) => event)] : reread(path, isChosen),
  };
}

async function* reread(
  path: string,
  isChosen: (device: ObservedDevice) => boolean,
): AsyncGenerator<CcidEvent[]> {
  const batch: CcidEvent[] = [];
  const watcher = new BusWatcher((event, device) => isChosen(device) && batch.push(event));
  for await (const packets of new CaptureFile(path, () => undefined).packets()) {
    for (const packet of packets) watcher.take(packet);
    yield batch.splice(0);
  }
}
