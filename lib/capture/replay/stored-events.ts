/** A capture's events as a replay holds them. */
import { type Attribution, type BulkEvent, type CcidEvent, isBulk } from '../traffic/events';
import type { Direction } from '../traffic/message-assembler';
import type { ReplyFrame } from '../traffic/previous-bseq';
import { ByteStore } from './byte-store';

/** The events of each interface. */
export async function storeEvents(batches: AsyncIterable<CcidEvent[]>): Promise<CcidEvent[][]> {
  const store = new ByteStore();
  const channels: CcidEvent[][] = [];
  for await (const batch of batches) {
    for (const event of batch) {
      while (channels.length <= event.channel) channels.push([]);
      channels[event.channel]?.push(stored(event, store));
    }
  }
  return channels;
}

function stored(event: CcidEvent, store: ByteStore): CcidEvent {
  // A view would keep the whole batch that it was read in.
  if (!isBulk(event)) return 'data' in event ? { ...event, data: Buffer.from(event.data) } : event;
  const frame: ReplyFrame = event.frame;
  if (frame.answersLatest === undefined) return new StoredMessage(event, store);
  const { answersLatest } = frame;
  return {
    ...event,
    frame: { ...store.get(store.put(frame.bytes, frame.mask)), answersLatest } as ReplyFrame,
  };
}

class StoredMessage {
  readonly kind: Direction;
  readonly packet: number;
  readonly time: number;
  readonly channel: number;
  origin?: Attribution;
  readonly #store: ByteStore;
  readonly #place: number;

  constructor({ kind, packet, time, channel, origin, frame }: BulkEvent, store: ByteStore) {
    this.kind = kind;
    this.packet = packet;
    this.time = time;
    this.channel = channel;
    this.origin = origin;
    this.#store = store;
    this.#place = store.put(frame.bytes, frame.mask);
  }

  get frame(): ReplyFrame {
    return this.#store.get(this.#place);
  }
}
