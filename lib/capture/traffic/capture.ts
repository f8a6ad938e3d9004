/**
 * Opens a capture and gives the events of one reader.
 *
 * Which reader is meant, and whether the capture is sound, shows only at its end. So it is read
 * through first, keeping the CCID events; if they prove too many, it is read again to stream them.
 */
import { stat } from 'node:fs/promises';
import { deserialize, serialize } from 'node:v8';
import { CaptureFile } from '../formats/file';
import { chooseReader, type ObservedReader } from './choose-reader';
import type { CcidEvent } from './events';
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

/** An event, and its device by the number of that one's first packet: the same in both readings. */
type Tagged = [device: number, event: CcidEvent];

/** How many bytes of events are kept rather than read twice. A replay keeps up to its file's size. */
const MEMORY_BUDGET = 32 * 1024 * 1024;

/** A caller that `holds` the events gets only as many as {@link SizeLimit} allows. */
export async function openCapture(
  path: string,
  options: CaptureOptions,
  use: 'holds' | 'streams',
  budget = MEMORY_BUDGET,
): Promise<Capture> {
  checkPath(path);
  // A path that is wrong fails below, with the reason.
  const found = await stat(path).catch(() => undefined);
  // A pipe can be read only once.
  const canReread = found?.isFile() === true;
  if (use === 'holds') budget = Math.max(budget, found?.size ?? 0);
  const limit = use === 'holds' || !canReread ? new SizeLimit() : undefined;
  const reading = new Reading(path, warnerOf(options));
  // Serialized, they take a fraction of the memory, and none of it on the heap.
  let kept: Buffer[] | undefined = [];
  for await (const batch of reading.batches()) {
    for (const [, event] of batch) limit?.count(event, canReread && !reading.file.isCompressed);
    if (!kept) continue;
    const bytes = serialize(batch);
    budget -= bytes.length;
    if (budget < 0 && canReread) kept = undefined;
    else kept.push(bytes);
  }

  const reader = chooseReader([...reading.bus.devices], options);
  const chosen = new Set(reader.devices.map(({ first }) => first));
  async function* events(): AsyncGenerator<CcidEvent[]> {
    for await (const batch of kept ? unpack(kept) : new Reading(path, () => undefined).batches()) {
      yield batch.filter(([device]) => chosen.has(device)).map(([, event]) => event);
    }
  }
  const { file, start = 0 } = reading;
  const { recordingFormat } = file;
  const resolved = resolvePreviousBSeq(events(), recordingFormat !== undefined);
  return { reader, recordingFormat, start, events: resolved };
}

function* unpack(kept: Buffer[]): Generator<Tagged[]> {
  for (let bytes; (bytes = kept.shift());) yield deserialize(bytes) as Tagged[];
}

/** One pass over a file. */
class Reading {
  readonly file: CaptureFile;
  readonly bus = new ObservedBus((event, { first }) => this.#batch.push([first, event]));
  start?: number;
  readonly #batch: Tagged[] = [];

  constructor(path: string, warn: (message: string) => void) {
    this.file = new CaptureFile(path, warn);
  }

  async *batches(): AsyncGenerator<Tagged[]> {
    for await (const packets of this.file.packets()) {
      this.start ??= packets[0]?.time;
      for (const packet of packets) this.bus.take(packet);
      if (this.#batch.length > 0) yield this.#batch.splice(0);
    }
  }
}
