import type { Command } from 'commander';
import { hex, print } from './output';
import { type PinCommandOptions, printPreview, requestFrom, runEntry, withPinOptions } from './pin';
import { withCard } from './source';

export function register(program: Command): void {
  withPinOptions(
    program.command('verify-pin').description("verify a PIN typed on the reader's pad"),
    'pin',
  )
    .option('--tries-left', 'only ask for the tries left, which spends none')
    .action(async (options: PinCommandOptions & { triesLeft?: boolean }) => {
      const request = requestFrom(options);
      if (options.preview !== undefined) printPreview(options, request, options.preview);
      else if (options.triesLeft) await showTriesLeft(options);
      else await runEntry(options, (card, signal) => card.verifyPin({ ...request, signal }));
    });
}

function showTriesLeft(options: PinCommandOptions): Promise<void> {
  return withCard(options, async (card, { signal }) => {
    const status = await card.pinStatus({
      format: options.format,
      reference: options.reference ?? 0,
      signal,
    });
    const sw = hex(status.sw, 4);
    const unknown = status.verified ? 'verified' : `the card does not say (${sw})`;
    print(
      options,
      { ...status, sw },
      status.triesLeft === undefined ? unknown : `tries left: ${status.triesLeft}`,
    );
  });
}
