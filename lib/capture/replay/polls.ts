/** The status polls of a recording that a replay does not repeat. */
import { CommandStatus, IccStatus } from '../../ccid/messages';
import { isBusy } from '../../ccid/slot-errors';
import { type BulkEvent, type CcidEvent, Offset } from '../traffic/events';
import { iccStatusIn, isFromHost, isPoll, seqOf, slotOf, type Timeline } from './timeline';

/** In microseconds, a little under the period of the driver's timer. */
const TICK = 235_000;

/** In microseconds: sooner than the timer polls again, or than a person takes a card back out. */
const BACK_TO_BACK = 50_000;

/** From one probe to the next of the same call, in microseconds: after "busy", and after silence. */
const PROBE_GAP = { busy: [99_000, 200_000], silent: [2_000_000, 2_500_000] } as const;

/**
 * Drops the timer's idle polls that lead up to a change, so that a polled reader's changes come
 * soon. A poll out of the timer's rhythm is the application's: it stays, and all before it too, so
 * that it gets the answer that it got.
 */
export function withoutIdlePolls(events: readonly CcidEvent[]): CcidEvent[] {
  const slots = new Map<number, { polledAt?: number; bStatus?: number }>();
  const dropped = new Set<CcidEvent>();
  let idle: CcidEvent[] = [];
  const endRun = (): void => idle.splice(0).forEach((event) => dropped.add(event));
  for (const [i, event] of events.entries()) {
    if (event.kind !== 'reply') {
      if (!isPoll(event)) endRun();
      continue;
    }
    const poll = events[i - 1];
    const { polledAt, bStatus } = slots.get(slotOf(event.frame)) ?? {};
    const found = event.frame.bytes[Offset.bStatus];
    const time = isPoll(poll) ? poll?.time : undefined;
    slots.set(slotOf(event.frame), { polledAt: time ?? polledAt, bStatus: found });
    if (!poll || time === undefined || found !== bStatus) endRun();
    else if (polledAt !== undefined && time - polledAt >= TICK) idle.push(poll, event);
    else idle = [];
  }
  return events.filter((event) => !dropped.has(event));
}

/**
 * Drops the probes with which one call waited until the reader was done with an abandoned command.
 * Those of a call that gave up meanwhile stay, so that it gives up again.
 */
export function withoutBusyProbes(events: readonly CcidEvent[]): CcidEvent[] {
  const dropped = new Set<CcidEvent>();
  let run: { probe: BulkEvent; refusal?: BulkEvent }[] = [];
  /** Whether an earlier call probed in vain. */
  let retried = false;
  for (const event of events) {
    const last = run.at(-1);
    if (event.kind === 'command' && isPoll(event)) {
      const [min, max] = last?.refusal ? PROBE_GAP.busy : PROBE_GAP.silent;
      const gap = event.time - (last?.probe.time ?? 0);
      if (last && (gap < min || gap > max)) [run, retried] = [[], true];
      run.push({ probe: event });
    } else if (isFromHost(event)) {
      [run, retried] = [[], false];
    } else if (event.kind === 'reply' && last && seqOf(event.frame) === seqOf(last.probe.frame)) {
      if (isBusyReply(event)) {
        last.refusal = event;
        continue;
      }
      // One is spared in case the earlier call has time for one more probe than it had.
      for (const { probe, refusal = probe } of run.slice(retried ? 1 : 0, -1))
        dropped.add(probe).add(refusal);
      [run, retried] = [[], false];
    }
  }
  return events.filter((event) => !dropped.has(event));
}

/** If the slot is polled again at once, and is empty then: the index after that reply. */
export function endOfRepeatedEmptyPoll(timeline: Timeline, bSlot: number): number | undefined {
  const { events, cursor } = timeline;
  const index = timeline.find(isPoll, isFromHost);
  if (index === undefined) return undefined;
  let end = index + 1;
  while (events[end]?.kind === 'notification') end++;
  const [latest, poll, reply] = [events[cursor - 1], events[index], events[end]];
  if (!latest || !poll || reply?.kind !== 'reply' || slotOf(reply.frame) !== bSlot)
    return undefined;
  const isEmpty = iccStatusIn(reply.frame) === IccStatus.absent;
  return isEmpty && poll.time - latest.time < BACK_TO_BACK ? end + 1 : undefined;
}

function isBusyReply({ frame: { bytes } }: BulkEvent): boolean {
  const failed = (bytes[Offset.bStatus] ?? 0) >> 6 === CommandStatus.failed;
  return failed && isBusy(bytes[Offset.bError] ?? 0);
}
