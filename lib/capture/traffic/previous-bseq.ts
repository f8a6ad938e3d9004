/**
 * Tells a lagging reply from a stale one. The ACR122U answers a command of several packets with the
 * bSeq before; from any other reader, the same bytes are left over from the command before.
 */
import { ClassRequest, HEADER_LENGTH } from '../../ccid/messages';
import type { Marked } from '../formats/masked-bytes';
import { type CcidEvent, isBulk, Offset } from './events';

/** A reply, with what the traffic after it has shown. */
export interface ReplyFrame extends Marked {
  /** Whether it answers the latest command in spite of its bSeq; absent if that is not known. */
  lags?: boolean;
}

const FULL_SPEED_PACKET = 64;

/** A slot that falls silent must not make the other slots' events pile up. */
const MAX_HELD_EVENTS = 1024;

export function mayLag(reply: Marked, command: Marked): boolean {
  return behind(reply, command) === 1 && command.bytes.length > FULL_SPEED_PACKET;
}

/**
 * Passes the events on with `lags` set. A reply is stale if the exact bSeq follows it, or an abort.
 * If neither does, it lags; but in a recording of ours, the probe before the command decides that.
 */
export async function* withLagsSettled(
  batches: AsyncIterable<CcidEvent[]>,
  isRecording: boolean,
): AsyncGenerator<CcidEvent[]> {
  const commands = new Map<number, Marked>();
  /** Each with its key in `commands`. */
  const doubts = new Map<ReplyFrame, number>();
  const settle = (key: number, isStale: boolean): void => {
    for (const [frame, own] of doubts) {
      if (own !== key) continue;
      if (isStale) frame.lags = false;
      doubts.delete(frame);
    }
    commands.delete(key);
  };
  const take = (event: CcidEvent): void => {
    if (event.kind === 'control' && event.setup.bRequest === ClassRequest.ABORT)
      settle(keyOf(event, event.setup.wValue & 0xff), true);
    if (!isBulk(event) || event.frame.bytes.length < HEADER_LENGTH) return;
    const frame: ReplyFrame = event.frame;
    const key = keyOf(event, frame.bytes.readUInt8(Offset.bSlot));
    const command = commands.get(key);
    if (event.kind === 'command') {
      settle(key, false);
      commands.set(key, frame);
    } else if (command && behind(frame, command) === 0) {
      settle(key, true);
    } else if (command && mayLag(frame, command)) {
      if (!isRecording) frame.lags = true;
      if (doubts.size < MAX_HELD_EVENTS) doubts.set(frame, key);
    }
  };

  let held: CcidEvent[] = [];
  for await (const batch of batches) {
    batch.forEach(take);
    held = held.concat(batch);
    const first = held.findIndex((event) => isBulk(event) && doubts.has(event.frame));
    yield held.splice(0, first < 0 ? held.length : Math.max(first, held.length - MAX_HELD_EVENTS));
  }
  yield held;
}

const keyOf = ({ channel }: CcidEvent, bSlot: number): number => channel * 0x100 + bSlot;

function behind(reply: Marked, command: Marked): number {
  return (command.bytes.readUInt8(Offset.bSeq) - reply.bytes.readUInt8(Offset.bSeq)) & 0xff;
}
