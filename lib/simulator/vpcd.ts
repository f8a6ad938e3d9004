/**
 * vsmartcard's vpcd protocol, by which a card in another process sits in a simulated reader. The card
 * connects by TCP. Each message has a length of two bytes, big-endian; one of a single byte is a control.
 */
import { once } from 'node:events';
import type * as Net from 'node:net';
import { checkInteger, checkOptions } from '../arguments';
import { EMPTY } from '../bytes';
import { after, checkSocketsWork } from '../clock';
import { CcidError, messageOf } from '../errors';
import { HEADER_LENGTH } from '../iso7816/apdu';
import { simulateCard } from './card/card';
import { answer, Sw } from './card/iso7816-4';
import { SimulatedReader } from './device';

/** Where {@link serveVpcd} listens. */
export interface VpcdOptions {
  /** The TCP port on 127.0.0.1: 35963 unless given; 0 picks a free one. */
  port?: number | undefined;
}

/** A running vpcd bridge. */
export interface VpcdServer {
  /** The port that it listens on. */
  readonly port: number;
  /** Takes the card out and stops listening. Repeatable. */
  close(): Promise<void>;
  /** The same as `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

const VPCD_PORT = 35_963;
const Control = { powerOff: 0, powerOn: 1, reset: 2, getAtr: 4 } as const;
const LENGTH_SIZE = 2;
const MAX_MESSAGE_LENGTH = 0xffff;
const ATR_TIMEOUT_MS = 10_000;

/**
 * Lets a virtual card, such as vsmartcard's vicc or jcardsim, connect from this machine. It is in
 * slot 0 of `reader` for as long as it stays connected. One card can connect at a time.
 */
export async function serveVpcd(
  reader: SimulatedReader,
  options: VpcdOptions = {},
): Promise<VpcdServer> {
  checkOptions('serveVpcd', options, ['port']);
  const port = checkInteger('port', options.port ?? VPCD_PORT, 0, 0xffff);
  if (!(reader instanceof SimulatedReader))
    throw new CcidError('INVALID_ARGUMENT', 'serveVpcd takes a reader that simulate() has made');
  checkSocketsWork();

  let link: Link | undefined;
  const { createServer } = require('node:net') as typeof Net;
  const server = createServer({ noDelay: true }, (socket) => (link = new Link(socket, reader)));
  server.maxConnections = 1;
  try {
    await once(server.listen(port, '127.0.0.1'), 'listening');
  } catch (cause) {
    const message = `Cannot listen for a vpcd card: ${messageOf(cause)}. Stop pcscd's vpcd, or choose another port`;
    throw new CcidError('INVALID_ARGUMENT', message, { cause });
  }
  async function close(): Promise<void> {
    await Promise.all([new Promise((resolve) => server.close(resolve)), link?.close()]);
  }
  return { port: (server.address() as Net.AddressInfo).port, close, [Symbol.asyncDispose]: close };
}

/** One card's connection. */
class Link {
  readonly #socket: Net.Socket;
  readonly #closed: Promise<void>;
  /** In order, since the reader may give up on a command and send the next. */
  readonly #awaiting: ((message: Buffer) => void)[] = [];
  #unread = EMPTY;

  constructor(socket: Net.Socket, reader: SimulatedReader) {
    this.#socket = socket;
    socket.on('data', (chunk: Buffer) => this.#receive(chunk)).on('error', () => socket.destroy());
    this.#closed = new Promise((resolve) => socket.once('close', () => resolve()));
    const timer = after(ATR_TIMEOUT_MS, () => socket.destroy());
    socket.once('close', () => timer.clear());
    void this.#ask(Buffer.of(Control.getAtr)).then((atr) => {
      timer.clear();
      if (!socket.destroyed) this.#insert(atr, reader);
    });
  }

  close(): Promise<void> {
    this.#socket.destroy();
    return this.#closed;
  }

  #insert(atr: Buffer, reader: SimulatedReader): void {
    const application = (apdu: Buffer): Buffer | Promise<Buffer> =>
      apdu.length < HEADER_LENGTH || apdu.length > MAX_MESSAGE_LENGTH
        ? answer(Sw.wrongLength)
        : this.#ask(apdu);
    const card = simulateCard({ atr, application }).on('reset', (kind) => {
      const controls = kind === 'cold' ? [Control.powerOff, Control.powerOn] : [Control.reset];
      for (const control of controls) this.#send(Buffer.of(control));
    });
    reader.insert(card);
    this.#socket.once('close', () => reader.card === card && reader.remove());
  }

  /** If the card leaves it never settles, and the removal ends the reader's command. */
  #ask(message: Buffer): Promise<Buffer> {
    this.#send(message);
    return new Promise((resolve) => this.#awaiting.push(resolve));
  }

  #send(message: Buffer): void {
    const { length } = message;
    if (this.#socket.writable)
      this.#socket.write(Buffer.concat([Buffer.of(length >> 8, length), message]));
  }

  #receive(chunk: Buffer): void {
    this.#unread = Buffer.concat([this.#unread, chunk]);
    while (this.#unread.length >= LENGTH_SIZE && !this.#socket.destroyed) {
      const end = LENGTH_SIZE + this.#unread.readUInt16BE();
      if (this.#unread.length < end) return;
      const resolve = this.#awaiting.shift();
      // Taken for the next command's answer, a message that nobody asked for would be a wrong one.
      if (resolve) resolve(this.#unread.subarray(LENGTH_SIZE, end));
      else this.#socket.destroy();
      this.#unread = this.#unread.subarray(end);
    }
  }
}
