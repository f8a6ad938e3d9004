import { createInterface } from 'node:readline';
import type { Command } from 'commander';
import { serveUsbIp, type SimulatedReader } from '../../lib/simulator/index';
import { drawLcd, parseKeys } from './keypad';
import {
  loggerFor,
  protocolOption,
  type ReaderOptions,
  wholeNumber,
  withSimulatorOptions,
} from './options';
import { interrupted, note, print } from './output';
import { simulatorFor } from './simulator';

interface SimulateOptions extends ReaderOptions {
  host?: string;
  port?: number;
  interactive?: boolean;
}

const COMMANDS = 'insert, remove, unplug, plug, or keys such as 123456,enter';

export function register(program: Command): void {
  const command = program
    .command('simulate')
    .description('serve a simulated reader by USB/IP, until Ctrl-C');
  withSimulatorOptions(command)
    .addOption(protocolOption("the simulated card's protocol (default: T=1)"))
    .option(
      '--host <address>',
      'where to listen (default: 127.0.0.1); whoever can connect has the reader',
    )
    .option('--port <number>', 'the TCP port (default: 3240)', wholeNumber)
    .option('--no-card', 'start with the slot empty')
    .option('--keys <list>', 'keys for the keypad to hold ready, such as 123456')
    .option('--interactive', `take lines from standard input: ${COMMANDS}`)
    .option('--json', 'print a JSON object')
    .option('--verbose', 'log the type and length of each command to standard error')
    .action(serve);
}

async function serve(options: SimulateOptions): Promise<void> {
  const reader = await simulatorFor(options);
  const { card } = reader;
  if (options.card === false) reader.remove();
  reader.keypad.press(...parseKeys(options.keys ?? ''));
  reader.on('lcd', (lines) => note(drawLcd(lines).join('\n')));
  const logger = loggerFor(options);
  if (logger)
    reader.on('command', (message) =>
      logger.trace({ header: message.toString('hex', 0, 10) }, 'command'),
    );

  const stop = interrupted();
  const server = await serveUsbIp(reader, { host: options.host, port: options.port });
  const {
    host,
    port,
    busIds: [busId = ''],
  } = server;
  print(options, { host, port, busId }, `usbip --tcp-port ${port} attach -r ${host} -b ${busId}`);
  note("Serving. Run that line as root, after 'modprobe vhci-hcd', to plug the reader in.");

  const input = options.interactive
    ? createInterface({ input: process.stdin, terminal: false })
    : undefined;
  input?.on('line', (line) => obey(reader, card, line.trim()));
  await stop;
  input?.close();
  await server.close();
}

function obey(reader: SimulatedReader, card: SimulatedReader['card'], line: string): void {
  try {
    if (line === 'insert') reader.insert(card);
    else if (line === 'remove' || line === 'unplug' || line === 'plug') reader[line]();
    else reader.keypad.press(...parseKeys(line));
  } catch {
    note(`Type ${COMMANDS}.`);
  }
}
