import type { Command } from 'commander';
import { previewPin } from '../../lib/index';
import { commaList } from './options';
import { type PinCommandOptions, printPreview, requestFrom, runEntry, withPinOptions } from './pin';

interface ChangeOptions extends PinCommandOptions {
  current: boolean;
  confirm: boolean;
  unblock?: boolean;
  verifyFirst?: boolean;
}

export function register(program: Command): void {
  withPinOptions(
    program.command('change-pin').description("change or unblock a PIN on the reader's pad"),
    'current,new',
  )
    .option('--no-current', 'send only the new PIN')
    .option('--no-confirm', 'ask for the new PIN only once')
    .option('--unblock', 'set a new PIN with the unblocking code')
    .option('--verify-first', 'verify the PIN before the change, as acos3 always does')
    .action(changePin);
}

async function changePin(options: ChangeOptions): Promise<void> {
  const verification = requestFrom(options);
  const isAcos3 = options.format === 'acos3';
  const request = {
    ...verification,
    current: options.current && !isAcos3,
    confirm: options.confirm,
    unblock: options.unblock,
  };
  // The card forgets a verification when a command ends, so both have to happen in this one.
  const verifyFirst = options.verifyFirst ?? isAcos3;
  if (options.preview !== undefined) {
    const digits = commaList(options.preview);
    printPreview(
      options,
      previewPin(request, { new: digits.at(-1) ?? '', current: digits.at(-2) }),
    );
    return;
  }
  await runEntry(options, async (card, signal) => {
    const verified = verifyFirst ? await card.verifyPin({ ...verification, signal }) : undefined;
    return verified && verified.status !== 'ok' ? verified : card.changePin({ ...request, signal });
  });
}
