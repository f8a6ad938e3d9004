/**
 * Opens a capture and gives the events of one reader.
 *
 * Which reader is meant, and whether the capture is sound, shows only at its end. So it is read
 * through first, keeping the CCID events; if they prove too many, it is read again to stream them.
 */
import { stat } from 'node:fs/promises';
import { CaptureFile } from '../formats/file';
import { chooseReader, type ObservedReader } from './choose-reader';
import type { CcidEvent } from './events';
import { KeptEvents } from './kept-events';
import { ObservedBus } from './observed-bus';
import { type CaptureOptions, checkPath, warnerOf } from './options';
import { resolvePreviousBSeq } from './previous-bseq';
import { SizeLimit } from './size-limit';

export interface Capture {
  reader: ObservedReader;
  /** The format's version, if our recorder wrote it. */
  recordingFormat: number | undefined;
  /** When its first packet was captured, in microseconds. */
  start: number;
  /** The reader's events in order, in batches. */
  events: AsyncIterable<CcidEvent[]>;
}

/** A device goes by the number of its first packet, which is the same in both readings. */
type Take = (device: number, event: CcidEvent) => void;

/** How many bytes of events are kept for a caller that streams them, rather than read twice. */
const MEMORY_BUDGET = 32 * 1024 * 1024;

/** What has to be kept whole is refused past the {@link SizeLimit}. */
export async function openCapture(
  path: string,
  options: CaptureOptions,
  use: 'holds' | 'streams',
  budget = MEMORY_BUDGET,
): Promise<Capture> {
  checkPath(path);
  // A pipe can be read only once. A path that is wrong fails below, with the reason.
  const isFile = await stat(path).then(
    (found) => found.isFile(),
    () => false,
  );
  const limit = use === 'holds' || !isFile ? new SizeLimit() : undefined;
  const file = new CaptureFile(path, warnerOf(options));
  let kept = new KeptEvents() as KeptEvents | undefined;
  const bus = busFor((device, event) => {
    limit?.count(event, isFile && !file.isCompressed);
    kept?.add(device, event);
    if (!limit && kept && kept.size > budget) kept = undefined;
  });
  let start: number | undefined;
  for await (const packets of file.packets()) {
    start ??= packets[0]?.time;
    for (const packet of packets) bus.take(packet);
  }

  const reader = chooseReader([...bus.devices], options);
  const chosen = new Set(reader.devices.map(({ first }) => first));
  const { recordingFormat } = file;
  const batches = kept?.batches(chosen) ?? readAgain(path, chosen);
  const events = resolvePreviousBSeq(batches, recordingFormat !== undefined);
  return { reader, recordingFormat, start: start ?? 0, events };
}

async function* readAgain(path: string, devices: ReadonlySet<number>): AsyncGenerator<CcidEvent[]> {
  const batch: CcidEvent[] = [];
  const bus = busFor((device, event) => devices.has(device) && batch.push(event));
  for await (const packets of new CaptureFile(path, () => undefined).packets()) {
    for (const packet of packets) bus.take(packet);
    yield batch.splice(0);
  }
}

function busFor(take: Take): ObservedBus {
  return new ObservedBus((event, { first }) => take(first, event));
}
