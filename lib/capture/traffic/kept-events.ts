/** A capture's events in as little memory as will do: about a hundred bytes for each, and its data. */
import type { MaskedBytes } from '../formats/masked-bytes';
import { ByteStore } from './byte-store';
import { type Attribution, type BulkEvent, type CcidEvent, isBulk, lengthOf } from './events';
import type { Direction } from './message-assembler';
import type { ReplyFrame } from './previous-bseq';

const EVENT_SIZE = 128;
const BATCH_LENGTH = 512;

export class KeptEvents {
  /** Roughly, in bytes. */
  size = 0;
  readonly #store = new ByteStore();
  readonly #events: CcidEvent[] = [];
  readonly #devices: number[] = [];

  add(device: number, event: CcidEvent): void {
    this.size += EVENT_SIZE + lengthOf(event);
    this.#devices.push(device);
    this.#events.push(isBulk(event) ? new KeptMessage(event, this.#store) : event);
  }

  *batches(devices: ReadonlySet<number>): Generator<CcidEvent[]> {
    for (let start = 0; start < this.#events.length; start += BATCH_LENGTH) {
      yield this.#events
        .slice(start, start + BATCH_LENGTH)
        .filter((_, i) => devices.has(this.#devices[start + i] ?? -1));
    }
  }
}

class KeptMessage {
  readonly kind: Direction;
  readonly packet: number;
  readonly time: number;
  readonly channel: number;
  origin?: Attribution;
  answersLatest?: boolean;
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
    return new KeptFrame(this.#store.get(this.#place), this);
  }
}

/** A view, made anew for each use. What is changed in it is kept. */
class KeptFrame implements ReplyFrame {
  readonly bytes: Buffer;
  readonly mask: Uint8Array;
  readonly #message: KeptMessage;

  constructor({ bytes, mask }: MaskedBytes, message: KeptMessage) {
    this.bytes = bytes;
    this.mask = mask;
    this.#message = message;
  }

  get answersLatest(): boolean | undefined {
    return this.#message.answersLatest;
  }

  set answersLatest(value: boolean | undefined) {
    this.#message.answersLatest = value;
  }
}
