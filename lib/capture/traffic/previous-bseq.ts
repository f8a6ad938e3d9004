/**
 * Tells a misnumbered reply from a stale one. The ACR122U answers a command of several packets with the
 * bSeq before; from any other reader, the same bytes are left over from the command before.
 */
import { ClassRequest, HEADER_LENGTH } from '../../ccid/messages';
import type { MaskedBytes } from '../formats/masked-bytes';
import { type BulkEvent, type CcidEvent, isBulk, Offset } from './events';

/** A reply, with what the traffic after it has shown. */
export interface ReplyFrame extends MaskedBytes {
  /** Whether it answers the latest command in spite of its bSeq; absent if that is not known. */
  answersLatest?: boolean;
}

const FULL_SPEED_PACKET = 64;

/** A slot that falls silent must not make the other slots' events pile up. */
const MAX_HELD_EVENTS = 1024;

export function mayHavePreviousBSeq(reply: MaskedBytes, command: MaskedBytes): boolean {
  return behind(reply, command) === 1 && command.bytes.length > FULL_SPEED_PACKET;
}

/**
 * Passes the events on with `answersLatest` set. A reply is stale if the exact bSeq follows it, or
 * an abort. Otherwise it is the answer; but in our recordings the probe before the command decides.
 */
export async function* resolvePreviousBSeq(
  batches: AsyncIterable<CcidEvent[]> | Iterable<CcidEvent[]>,
  isRecording: boolean,
): AsyncGenerator<CcidEvent[]> {
  const commands = new Map<number, MaskedBytes>();
  /** Each with its key in `commands`. */
  const undecided = new Map<BulkEvent, number>();
  const settle = (key: number, isStale: boolean): void => {
    for (const [reply, own] of undecided) {
      if (own !== key) continue;
      if (isStale) (reply.frame as ReplyFrame).answersLatest = false;
      undecided.delete(reply);
    }
    commands.delete(key);
  };
  const take = (event: CcidEvent): void => {
    if (event.kind === 'control' && event.setup.bRequest === ClassRequest.ABORT)
      settle(keyOf(event, event.setup.wValue & 0xff), true);
    if (!isBulk(event)) return;
    const frame: ReplyFrame = event.frame;
    if (frame.bytes.length < HEADER_LENGTH) return;
    const key = keyOf(event, frame.bytes.readUInt8(Offset.bSlot));
    const command = commands.get(key);
    if (event.kind === 'command') {
      settle(key, false);
      commands.set(key, frame);
    } else if (command && behind(frame, command) === 0) {
      settle(key, true);
    } else if (command && mayHavePreviousBSeq(frame, command)) {
      if (!isRecording) frame.answersLatest = true;
      if (undecided.size < MAX_HELD_EVENTS) undecided.set(event, key);
    }
  };

  let held: CcidEvent[] = [];
  for await (const batch of batches) {
    batch.forEach(take);
    held = held.concat(batch);
    const first = held.findIndex((event) => isBulk(event) && undecided.has(event));
    yield held.splice(0, first < 0 ? held.length : Math.max(first, held.length - MAX_HELD_EVENTS));
  }
  yield held;
}

const keyOf = ({ channel }: CcidEvent, bSlot: number): number => channel * 0x100 + bSlot;

function behind(reply: MaskedBytes, command: MaskedBytes): number {
  return (command.bytes.readUInt8(Offset.bSeq) - reply.bytes.readUInt8(Offset.bSeq)) & 0xff;
}
