/** The usual habit of tests: record once, replay ever after. */
import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { checkOneOf, checkType } from '../../arguments';
import { printable } from '../../bytes';
import { CcidError, messageOf } from '../../errors';
import type { RecordOptions } from '../record/recorder';
import { checkPath } from '../traffic/options';
import type { Replay } from './device';
import { checkReplayOptions, replay, type ReplayOptions } from './replay';

/** What {@link fixture} takes: the options of a replay, and what to mask. */
export type FixtureOptions = Omit<ReplayOptions, 'mask'> & Pick<RecordOptions, 'mask'>;

/** Options for `openReader`. It has exactly one of the two. */
export interface Fixture {
  /** The replay, when replaying. */
  device?: Replay;
  /** Where to record, when recording. */
  record?: RecordOptions;
}

const VARIABLE = 'CCID_RECORD';

/**
 * Resolves to options for `openReader` that replay `file`. With `CCID_RECORD=1` in the environment
 * they record it anew from the real reader, and with `CCID_RECORD=missing` only if it does not
 * exist. Otherwise a missing file is a `FILE_ERROR`, so a test never reaches hardware by accident.
 */
export async function fixture(file: string, options: FixtureOptions = {}): Promise<Fixture> {
  checkPath(file);
  checkReplayOptions('fixture', options);
  const { mask } = options;
  checkType('mask', mask, 'boolean', 'function');
  const wish = checkOneOf(VARIABLE, process.env[VARIABLE] || '0', ['0', '1', 'missing']);
  const exists = existsSync(file);
  if (wish === '1' || (wish === 'missing' && !exists)) {
    await mkdir(dirname(file), { recursive: true }).catch((cause: unknown) => {
      const reason = printable(messageOf(cause));
      throw new CcidError('FILE_ERROR', `Cannot create the recording: ${reason}`, { cause });
    });
    return { record: { file, mask } };
  }
  const hook = typeof mask === 'function' ? mask : undefined;
  if (exists) return { device: await replay(file, { ...options, mask: hook }) };
  throw new CcidError(
    'FILE_ERROR',
    `The recording ${printable(file)} does not exist. ` +
      `To make it, connect the reader and run with ${VARIABLE}=missing.`,
  );
}
