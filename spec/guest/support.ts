/**
 * Helpers for tests that run in the USB test guest. Call `afterEach(cleanUp)`.
 *
 * Simulated readers live in one child process, this same file, because libusb blocks the thread
 * that would have to answer it.
 */
import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Fault, ReaderModel, SimulatedCardOptions } from '../../lib/simulator';

const VHCI = '/sys/devices/platform/vhci_hcd.0';
const PORT_IN_USE = 6;
const PCSCD_SOCKET = '/run/pcscd/pcscd.comm';

/** The `ccid` command's entry point. */
export const CCID = path.resolve(__dirname, '../../tools/ccid/main.js');

/** Options for `run` and `ccid` that drop root. */
export const NOBODY = { uid: 65534, gid: 65534 };

const undo: (() => Promise<unknown>)[] = [];

/** Stops every reader, pcscd and capture that these helpers have started, the latest first. */
export async function cleanUp() {
  for (const step of undo.splice(0).reverse()) await step();
}

/** Polls until `probe` gives something truthy, and resolves to that. */
export async function waitFor(what, probe, ms = 60_000) {
  const deadline = performance.now() + ms;
  while (performance.now() < deadline) {
    const found = await probe();
    if (found) return found;
    await sleep(25);
  }
  throw new Error(`Gave up waiting for ${what}`);
}

/** Starts a program. `output` grows as it runs; `done` has it too, with the exit status. */
export function start(command, args: string[] = [], { input = '', ...options } = {}) {
  const child = spawn(command, args, options);
  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  // A program may exit without reading its input.
  child.stdin.on('error', () => {}).end(input);
  const done = once(child, 'close').then(([status, signal]) => ({ status, signal, ...output }));
  const stop = (signal: NodeJS.Signals = 'SIGKILL') => {
    child.kill(signal);
    return done;
  };
  undo.push(() => stop().catch(() => {}));
  return { child, output, done, stop };
}

/** Runs a program to its end: `{ status, signal, stdout, stderr }`. Takes `input`, `uid`, `env`... */
export const run = (command, args: string[] = [], options = {}) =>
  start(command, args, options).done;

export const ccid = (args: string[], options = {}) =>
  run(process.execPath, [CCID, ...args], options);

/** Starts pcscd. With no udev it finds only the readers that are attached already. */
export async function startPcscd() {
  const forget = () => rmSync(path.dirname(PCSCD_SOCKET), { recursive: true, force: true });
  forget();
  const { output, stop } = start('pcscd', ['--foreground', '--debug']);
  await waitFor('pcscd', () => output.stdout.includes('daemon ready') && existsSync(PCSCD_SOCKET));
  return { log: () => output.stdout, stop: () => stop().then(forget) };
}

/** Starts udevd, on a copy of /etc that can be written to. `udevadm` is then on the PATH. */
export async function startUdev() {
  const shell = async (script) => {
    const { status, stderr } = await run('sh', ['-ec', script]);
    if (status !== 0) throw new Error(stderr);
  };
  const { PATH, USB_CCID_UDEV } = process.env;
  await shell(`
    mkdir -p /run/etc; mount --bind /etc /run/etc; mount -t tmpfs -o mode=755 etc /etc
    ln -s /run/etc/* /etc; cd /etc; rm -f udev ./*-; mkdir -p udev/rules.d
    for file in passwd group shadow gshadow; do cp -p --remove-destination /run/etc/$file .; done`);
  undo.push(() => shell('umount -l /etc /run/etc; rm -r /run/udev'));
  Object.assign(process.env, { PATH: `${USB_CCID_UDEV}/bin:${PATH}`, SYSTEMD_IGNORE_CHROOT: '1' });
  undo.push(async () => (process.env.PATH = PATH));
  start(`${USB_CCID_UDEV}/bin/udevadm`, [], { argv0: 'systemd-udevd' });
  await waitFor('udevd', () => existsSync('/run/udev/control'));
  // Its workers would outlive a kill.
  undo.push(() => shell('udevadm control --exit'));
  await shell('udevadm trigger --subsystem-match=usb; udevadm settle');
  return { shell };
}

/** Starts tcpdump on a USB bus, or on all for 0. `stop` resolves once `file` is complete. */
export async function startTcpdump(file, bus = 0) {
  const args = ['-i', `usbmon${bus}`, '-Z', 'root', '-U', '--immediate-mode', '-w', file];
  const { output, stop } = start('tcpdump', args);
  await waitFor('tcpdump', () => output.stderr.includes('listening on'));
  return { stop: () => stop('SIGINT') };
}

type CardOptions = Omit<SimulatedCardOptions, 'application'>;

export interface ReaderOptions {
  model?: 'acr83' | 'acr83-tpdu' | Omit<ReaderModel, 'escape'>;
  card?: CardOptions | null;
  serial?: string;
}

/** Makes a simulated reader, attaches it to the kernel, and waits for its device node. */
export async function attachReader(options: ReaderOptions = {}) {
  const reader = new GuestReader(await call('create', options));
  undo.push(() => reader.stop());
  await reader.attach();
  return reader;
}

/** A simulated reader in the child process. Its id is the TCP port of its USB/IP server. */
export class GuestReader {
  /** Such as /dev/bus/usb/003/002. It changes with each attachment. */
  node = '';
  bus = 0;
  #vhciPort = -1;

  constructor(readonly id: number) {}

  insert = (card: CardOptions = {}, slot = 0) => call('insert', this.id, card, slot);
  remove = (slot = 0) => call('invoke', this.id, 'remove', slot);
  inject = (...faults: Fault[]) => call('invoke', this.id, 'inject', ...faults);
  clearFaults = () => call('invoke', this.id, 'clearFaults');
  press = (...keys: string[]) => call('press', this.id, keys);
  lcd = (): Promise<string[]> => call('lcd', this.id);
  /** These three give what has been seen since they were last called, in upper-case hex. */
  commands = (): Promise<string[]> => call('take', this.id, 'commands');
  replies = (): Promise<string[]> => call('take', this.id, 'replies');
  apdus = (): Promise<string[]> => call('take', this.id, 'apdus');

  /** Plugs the reader in, after `unplug` or `detach`. */
  async attach() {
    await call('invoke', this.id, 'plug');
    const { port, device } = await inTurn(() => importFrom(this.id));
    const [bus, address] = ['busnum', 'devnum'].map((name) => readText(`${device}/${name}`));
    this.#vhciPort = port;
    this.bus = Number(bus);
    this.node = `/dev/bus/usb/${bus.padStart(3, '0')}/${address.padStart(3, '0')}`;
    await waitFor(this.node, () => existsSync(this.node));
  }

  /** Pulls the cable, and waits until the kernel has noticed. */
  async unplug() {
    await call('invoke', this.id, 'unplug');
    await this.#gone();
  }

  /** Lets go from the kernel's side, so that the reader keeps its power. */
  async detach() {
    writeFileSync(`${VHCI}/detach`, String(this.#vhciPort));
    await this.#gone();
  }

  async stop() {
    await call('destroy', this.id);
    await this.#gone();
  }

  async #gone() {
    await waitFor(`${this.node} to go`, () => !existsSync(this.node));
    this.node = '';
  }
}

let turn: Promise<unknown> = Promise.resolve();

/** The usbip command fails while any other port is enumerating. */
function inTurn<T>(action: () => Promise<T>): Promise<T> {
  const result = turn.then(action);
  turn = result.catch(() => {});
  return result;
}

async function importFrom(tcpPort) {
  const args = ['--tcp-port', String(tcpPort), 'attach', '-r', '127.0.0.1', '-b', '1-1'];
  await waitFor('usbip attach', async () => {
    const { status, stderr } = await run('usbip', args);
    // It also fails for a moment while another reader is leaving.
    if (status !== 0 && !stderr.includes('open vhci_driver')) throw new Error(stderr);
    return status === 0;
  });
  return waitFor('the reader to enumerate', () => enumerated(tcpPort));
}

function readText(file) {
  return existsSync(file) ? readFileSync(file, 'utf8').trim() : '';
}

/** The vhci port and sysfs folder of the device from a server, once it is configured. */
function enumerated(tcpPort) {
  return readdirSync(VHCI)
    .filter((name) => name.startsWith('status'))
    .flatMap((name) => readText(`${VHCI}/${name}`).split('\n'))
    .map((line) => line.trim().split(/\s+/))
    .filter(([, , state]) => Number(state) === PORT_IN_USE)
    .map((row) => ({ port: Number(row[1]), device: `/sys/bus/usb/devices/${row.at(-1)}` }))
    .filter(({ port }) => readText(`/run/vhci_hcd/port${port}`).split(' ')[1] === String(tcpPort))
    .find(({ device }) => existsSync(`${device}:1.0`));
}

let simulator;
let calls = 0;
const waiting = new Map();

function startSimulator() {
  const child = fork(__filename, { serialization: 'advanced', execArgv: [] });
  child.on('message', ({ id, value, error }) => {
    waiting.get(id)[error ? 'reject' : 'resolve'](error ?? value);
    waiting.delete(id);
    if (waiting.size === 0) child.channel.unref();
  });
  child.on('exit', () => {
    simulator = undefined;
    for (const { reject } of waiting.values()) reject(new Error('The simulator process ended'));
    waiting.clear();
  });
  child.unref();
  return child;
}

function call<T>(method, ...args): Promise<T> {
  simulator ??= startSimulator();
  simulator.channel.ref();
  return new Promise((resolve, reject) => {
    waiting.set(++calls, { resolve, reject });
    simulator.send({ id: calls, method, args });
  });
}

function serveSimulators() {
  const { serveUsbIp, simulate, simulateCard } = require('../../lib/simulator');
  const readers = new Map();
  const note = (list) => (bytes) => list.push(bytes.toString('hex').toUpperCase());
  const cardFor = (seen, options) => simulateCard(options).on('apdu', note(seen.apdus));

  const methods = {
    async create({ model, card, serial }) {
      const seen = { commands: [], replies: [], apdus: [] };
      const device = simulate(model, { serial, card: card === null ? null : cardFor(seen, card) });
      device.on('command', note(seen.commands)).on('reply', note(seen.replies));
      const server = await serveUsbIp(device, { port: 0 });
      readers.set(server.port, { device, server, seen });
      return server.port;
    },
    async destroy(id) {
      await readers.get(id)?.server.close();
      readers.delete(id);
    },
    insert(id, card, slot) {
      const { device, seen } = readers.get(id);
      device.insert(cardFor(seen, card), slot);
    },
    invoke: (id, method, ...args) => readers.get(id).device[method](...args),
    press: (id, keys) => readers.get(id).device.keypad.press(...keys),
    lcd: (id) => readers.get(id).device.lcd,
    take: (id, list) => readers.get(id).seen[list].splice(0),
  };

  process.on('disconnect', () => process.exit());
  process.on('message', async ({ id, method, args }) => {
    try {
      process.send({ id, value: await methods[method](...args) });
    } catch (error) {
      process.send({ id, error });
    }
  });
}

/**
 * Sends commands through pcscd to the reader whose name matches, and resolves to the answers in
 * hex. A command is an APDU in hex, or `[control code, hex]` for SCardControl. Perl's binding
 * refuses a control with no bytes.
 */
export async function throughPcscd(readerName, commands: (string | [number, string])[]) {
  const script = String.raw`
    use Chipcard::PCSC;
    my $context = Chipcard::PCSC->new or die "$Chipcard::PCSC::errno\n";
    my ($name) = grep { index($_, $ARGV[0]) >= 0 } $context->ListReaders or die "no such reader\n";
    my $card = Chipcard::PCSC::Card->new($context, $name) or die "$Chipcard::PCSC::errno\n";
    while (<STDIN>) {
      my ($code, $hex) = /(\d*):(\w*)/;
      my $bytes = [unpack 'C*', pack 'H*', $hex];
      my $answer = $code ? $card->Control($code + 0, $bytes) : $card->Transmit($bytes);
      defined $answer or die "line $.: $Chipcard::PCSC::errno\n";
      print uc unpack('H*', pack 'C*', @$answer), "\n";
    }`;
  const input = commands
    .map((command) => (typeof command === 'string' ? ['', command] : command))
    .map(([code, hex]) => `${code}:${hex.replace(/\s/g, '')}\n`)
    .join('');
  const { status, stdout, stderr } = await run('perl', ['-e', script, readerName], { input });
  if (status !== 0) throw new Error(`PC/SC failed: ${stderr}`);
  return stdout.split('\n').slice(0, -1);
}

if (require.main === module) serveSimulators();
