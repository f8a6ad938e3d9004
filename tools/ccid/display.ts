import type { Command } from 'commander';
import { drawLcd } from './keypad';
import { type ReaderOptions, withReaderOptions } from './options';
import { print } from './output';
import { withReader } from './source';

export function register(program: Command): void {
  const command = program
    .command('display')
    .description("show text on the ACR83's display")
    .argument('<text>', 'up to 32 characters, or the top line of 16')
    .argument('[bottom]', 'the bottom line')
    .option('--fit', 'cut and transliterate text that does not fit');
  withReaderOptions(command).action(
    (text: string, bottom: string | undefined, options: ReaderOptions & { fit?: boolean }) =>
      withReader(options, async ({ reader, simulator, signal }) => {
        await reader.display(bottom === undefined ? text : [text, bottom], {
          fit: options.fit,
          signal,
        });
        if (simulator) print(options, { lcd: simulator.lcd }, ...drawLcd(simulator.lcd));
      }),
  );
}
