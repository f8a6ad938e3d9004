import { type Command, Option } from 'commander';
import type { KeysOptions } from '../../lib/index';
import { atKeypad } from './keypad';
import {
  commaList,
  type ReaderOptions,
  wholeNumber,
  withKeysOption,
  withReaderOptions,
} from './options';
import { Exit, note, print } from './output';
import { withReader } from './source';

export function register(program: Command): void {
  const command = program
    .command('read-keys')
    .description("read digits from the ACR83's keypad; they reach the host, so never a PIN")
    .option('--min-length <digits>', 'the fewest digits', wholeNumber)
    .option('--max-length <digits>', 'the most digits', wholeNumber)
    .option('--entry-seconds <seconds>', 'how long the pad waits', wholeNumber)
    .option('--end-on <list>', 'what ends the entry: max-length, enter, timeout, cancel', commaList)
    .addOption(
      new Option('--echo <mode>', 'what the display shows').choices(['digits', 'asterisks']),
    )
    .option('--echo-position <cell>', 'where the echo starts, 0 to 31', wholeNumber);
  withKeysOption(withReaderOptions(command)).action((options: ReaderOptions & KeysOptions) =>
    withReader(options, async ({ reader, simulator, signal }) => {
      const { minLength, maxLength, entrySeconds, endOn, echo, echoPosition } = options;
      const keys = await atKeypad(options, simulator, () =>
        reader.readKeys({ minLength, maxLength, entrySeconds, endOn, echo, echoPosition, signal }),
      );
      print(options, keys, keys.digits);
      note(`ended by: ${keys.reason}`);
      if (keys.reason === 'cancel' || keys.reason === 'timeout') process.exitCode = Exit.declined;
    }),
  );
}
