import type { Command } from 'commander';
import { CcidError } from '../../lib/index';
import { commaList, hexNumber, wholeNumber } from './options';
import { note, UsageError } from './output';
import { type PinCommandOptions, printPreview, requestFrom, runEntry, withPinOptions } from './pin';

interface ChangeOptions extends PinCommandOptions {
  current: boolean;
  confirm: boolean;
  unblock?: boolean;
  verifyFirst?: number;
  verifyLength?: number;
}

export function register(program: Command): void {
  withPinOptions(
    program.command('change-pin').description("change or unblock a PIN on the reader's pad"),
    'current,new',
  )
    .option('--no-current', 'send only the new PIN')
    .option('--no-confirm', 'ask for the new PIN only once')
    .option('--unblock', 'set a new PIN with the unblocking code')
    .option(
      '--verify-first <hex>',
      'first verify the PIN with this reference, as acos3 always does',
      hexNumber,
    )
    .option('--verify-length <digits>', "that PIN's exact number of digits", wholeNumber)
    .action(changePin);
}

async function changePin(options: ChangeOptions): Promise<void> {
  const base = requestFrom(options);
  const isAcos3 = options.format === 'acos3';
  const { confirm, unblock, verifyFirst, verifyLength } = options;
  const request = { ...base, current: options.current && !isAcos3, confirm, unblock };
  if (options.preview !== undefined) {
    const digits = commaList(options.preview);
    if (digits.length !== (request.current ? 2 : 1))
      throw new UsageError(
        `--preview takes ${request.current ? 'the current and ' : 'only '}the new PIN`,
      );
    printPreview(options, request, { new: digits.at(-1) ?? '', current: digits.at(-2) });
    return;
  }
  if (unblock && verifyFirst !== undefined && verifyFirst === base.reference) {
    throw new UsageError(
      "--verify-first names the PIN that is to be unblocked; give the administrator's",
    );
  }
  // The card forgets a verification when a command ends, so both have to happen in this one.
  const verification =
    verifyFirst === undefined || verifyFirst === base.reference
      ? base
      : { format: base.format, reference: verifyFirst };
  await runEntry(options, async (card, signal) => {
    if (verifyFirst !== undefined || isAcos3) {
      // An aborted call is checked but not sent, so a change that cannot work costs no try.
      await card.changePin({ ...request, signal: AbortSignal.abort() }).catch((error: unknown) => {
        if (!(error instanceof CcidError) || error.code !== 'ABORTED') throw error;
      });
      const verified = await card.verifyPin({
        ...verification,
        ...(verifyLength && { length: verifyLength }),
        signal,
      });
      if (verified.status !== 'ok') return verified;
    }
    const result = await card.changePin({ ...request, signal });
    if (unblock && request.current && ['wrong', 'blocked'].includes(result.status))
      note('This is about the unblocking code:');
    return result;
  });
}
