/** The message of `REPLAY_MISMATCH`. */
import { CcidError } from '../../errors';
import type { SecretsPolicy } from '../../secrets/policy';
import { describeBlock, describeInstruction, describeMessage } from '../decode/describe';
import { addMask, join, Mask, type MaskedBytes, show, slice } from '../formats/masked-bytes';
import { Masker } from '../masking/masker';
import type { Dissected, DissectedCommand } from '../traffic/dissected';
import { type CcidEvent, isBulk } from '../traffic/events';
import { messageDifference } from './comparison';
import type { Exchange } from './exchange';

/** A command and what it is in words. */
export interface Shown {
  description: string;
  data?: MaskedBytes;
}

/** Bytes shown before and after the first that differs. */
const CONTEXT = 24;

const INDENT = ' '.repeat(12);

const REMEDY =
  'If the change is meant, record again; if the command holds a nonce, use ignoreData.';

/** `at` is the offset of the first byte that differs. */
export function mismatch(
  expected: Shown & { packet: number },
  actual: Shown,
  at: number | undefined,
  remedy = REMEDY,
): CcidError {
  const sides = [expected.data, actual.data].flatMap((data) => data ?? []);
  // What is secret in one is secret in the other, and where two secrets differ is secret too.
  const secret = Math.min(...sides.map(firstSecret));
  if (expected.data && actual.data) addMask(actual.data, Mask.secret, firstSecret(expected.data));
  const marker = at === undefined ? undefined : Math.min(at, secret);
  const where =
    marker === undefined
      ? ''
      : ` ${marker === secret ? 'in masked data, from' : 'at'} byte ${marker}`;
  const from = Math.max(0, (marker ?? 0) - CONTEXT);
  const lines = [
    `The command differs from packet ${expected.packet} of the capture${where}:`,
    ...rows('expected', expected, from),
    ...rows('actual', actual, from),
    ...(marker === undefined
      ? []
      : [INDENT + ' '.repeat(3 * (marker - from) + (from ? 4 : 0)) + '^^']),
    remedy,
  ];
  return new CcidError('REPLAY_MISMATCH', lines.join('\n'));
}

/** For a command that the capture has nothing to compare with. */
export function unexpected(reason: string, actual: Shown): CcidError {
  const lines = [
    `${reason}:`,
    ...rows('actual', actual, 0),
    'If the command is meant, record again.',
  ];
  return new CcidError('REPLAY_MISMATCH', lines.join('\n'));
}

export function pastTheEnd(lastPacket: number, actual: Shown): CcidError {
  return unexpected(`The capture has no more commands after packet ${lastPacket}`, actual);
}

/** For a command that is not the recording's at `index`, which may be its end. */
export function messageMismatch(
  events: readonly CcidEvent[],
  index: number,
  command: DissectedCommand,
  secrets: SecretsPolicy,
): CcidError {
  const expected = events[index];
  if (expected?.kind !== 'command')
    return pastTheEnd(events.at(-1)?.packet ?? 0, showMessage(command));
  const shown = { ...showRecorded(events, index, secrets), packet: expected.packet };
  return mismatch(shown, showMessage(command), messageDifference(expected.frame, command));
}

/** Which bytes of a recorded command are secret depends on all that came before it. */
export function showRecorded(
  events: readonly CcidEvent[],
  index: number,
  secrets: SecretsPolicy,
): Shown {
  const masker = new Masker(secrets);
  let dissected: Dissected | undefined;
  for (const event of events.slice(0, index + 1))
    if (isBulk(event)) dissected = masker.follow(event.frame, event.kind);
  return dissected ? showMessage(dissected) : { description: 'no whole command' };
}

/** It asks the policy again, which may have been given a hook since the capture was read. */
export function showExchange(
  { kind, command }: Pick<Exchange, 'kind' | 'command'>,
  secrets: SecretsPolicy,
): Shown {
  if (kind !== 'Secure') {
    const { from } =
      kind === 'APDU' ? secrets.ofCommand(command.bytes) : secrets.ofEscape(command.bytes);
    addMask(command, Mask.secret, from);
  }
  if (kind === 'Escape') return { description: kind, data: command };
  const apdu = kind === 'Secure' ? slice(command, 1) : command;
  return { description: `${kind}, ${describeInstruction(apdu)}`, data: command };
}

function showMessage(dissected: Dissected): Shown {
  const { t1, pieces, frame } = dissected;
  const words = [
    describeMessage(dissected),
    t1 && describeBlock(t1.block),
    pieces && describeInstruction(join(pieces)),
  ];
  return { description: words.filter(Boolean).join(', '), data: frame };
}

function rows(label: string, { description, data }: Shown, from: number): string[] {
  const title = `  ${label}`.padEnd(INDENT.length) + description;
  if (!data) return [title];
  const bytes = show(data).match(/../g) ?? [];
  const end = from + 2 * CONTEXT;
  const shown = [...(from > 0 ? ['...'] : []), ...bytes.slice(from, end)];
  return [title, INDENT + shown.join(' ') + (bytes.length > end ? ' ...' : '')];
}

function firstSecret({ mask }: MaskedBytes): number {
  const at = mask.findIndex((bits) => (bits & Mask.secret) !== 0);
  return at < 0 ? Infinity : at;
}
