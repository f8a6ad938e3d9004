import type { Command } from 'commander';
import type { ReaderOptions } from './options';
import { Exit, interrupt, interrupted, note, print } from './output';
import { withServer, withServerOptions } from './pcsc';

interface ServeOptions extends ReaderOptions {
  socket?: string;
  group?: string;
}

export function register(program: Command): void {
  const command = program
    .command('serve')
    .description("serve the readers to PC/SC programs in pcscd's place, until Ctrl-C")
    .option('--socket <path>', 'default: $PCSCLITE_CSOCK_NAME, or /run/pcscd/pcscd.comm')
    .option('--group <name>', "let this group's members connect too, and use a verified PIN");
  withServerOptions(command).action(serve);
}

function serve(options: ServeOptions): Promise<void> {
  const stop = interrupted();
  process.once('SIGHUP', interrupt);
  return withServer(
    options,
    { path: options.socket, group: options.group },
    async (path, failure) => {
      // A real reader may yet come free.
      if (failure && (options.simulate || options.replay !== undefined)) {
        process.exitCode = Exit.failed;
        return;
      }
      print(options, { path }, `PCSCLITE_CSOCK_NAME=${path}`);
      note('Serving. Give PC/SC programs that variable.');
      await stop;
    },
  );
}
