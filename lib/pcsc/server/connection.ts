/** One client's socket: whole requests, one at a time, and the limits on a client that misbehaves. */
import type { Socket } from 'node:net';
import { EMPTY, hex } from '../../bytes';
import { soon } from '../../clock';
import { CcidError } from '../../errors';
import { HEADER, MAX_BUFFER_LENGTH, type Request, type RequestName, REQUESTS } from './messages';

/** How long a client may take over a request that it has begun, a reply, or establishing a context. */
const STALL_SECONDS = 5;

/** libpcsclite sends nothing while it waits for a reply. */
const MAX_UNREAD = 2 * MAX_BUFFER_LENGTH;

const NAMES = new Map(
  Object.entries(REQUESTS).map(([name, [command]]) => [command as number, name as RequestName]),
);

export interface ConnectionListener {
  /** Resolves once the request has been answered. A failure drops the client. */
  onRequest(request: Request): Promise<void>;
  /** The socket has closed, perhaps while a request is under way. */
  onClose(): void;
  onDrop(cause: unknown): void;
}

/** The reason for dropping a client. It quotes no data, which may hold a PIN. */
export class Violation extends CcidError {
  constructor(what: string) {
    super('PROTOCOL_ERROR', `A PC/SC client was dropped, because it ${what}.`);
  }
}

export class Connection {
  /** Resolves when the socket has closed and no request is under way. */
  readonly done: Promise<void>;
  /** Whether it may stay without sending anything. */
  mayIdle = false;
  readonly #socket: Socket;
  readonly #listener: ConnectionListener;
  #unread = EMPTY;
  #serving: Promise<void> | undefined;
  #stalledSeconds = 0;

  constructor(socket: Socket, listener: ConnectionListener) {
    this.#socket = socket;
    this.#listener = listener;
    // It goes on reading during a request, so as to notice a client that dies at the PIN prompt.
    socket.on('data', (chunk: Buffer) => this.#receive(chunk));
    socket.on('end', () => socket.destroy()).on('error', () => socket.destroy());
    this.done = new Promise((resolve) =>
      socket.once('close', () => {
        listener.onClose();
        resolve(this.#serving);
      }),
    );
  }

  send(bytes: Buffer): void {
    if (!this.#socket.destroyed) this.#socket.write(bytes);
  }

  close(): void {
    this.#socket.destroy();
  }

  /** Call it each second. Counting calls, not time, forgives a client for the server's own pauses. */
  tick(): void {
    const stall = this.#stall();
    this.#stalledSeconds = stall ? this.#stalledSeconds + 1 : 0;
    if (stall && this.#stalledSeconds > STALL_SECONDS)
      this.#drop(new Violation(`${stall} within ${STALL_SECONDS} s`));
  }

  #stall(): string | undefined {
    if (this.#socket.writableLength > 0) return 'did not read its reply';
    if (this.#serving) return undefined;
    if (this.#unread.length > 0) return 'did not finish its request';
    return this.mayIdle ? undefined : 'did not establish a context';
  }

  #receive(chunk: Buffer): void {
    this.#unread = this.#unread.length > 0 ? Buffer.concat([this.#unread, chunk]) : chunk;
    if (this.#unread.length > MAX_UNREAD)
      this.#drop(new Violation(`sent more than ${MAX_UNREAD} bytes ahead of the replies`));
    else if (!this.#serving) this.#serveNext();
  }

  #serveNext(): void {
    this.#serving = undefined;
    if (this.#socket.destroyed) return;
    try {
      const request = this.#take();
      if (request) this.#serving = this.#serve(request);
    } catch (error) {
      this.#drop(error);
    }
  }

  async #serve(request: Request): Promise<void> {
    if (this.mayIdle) this.#stalledSeconds = 0;
    await this.#listener.onRequest(request).catch((error: unknown) => this.#drop(error));
    // One reply at most is held for a client, and one that sends ahead lets the others have a turn.
    if (this.#socket.writableLength > 0)
      await new Promise((resolve) => this.#socket.write(EMPTY, resolve));
    if (this.#unread.length > 0) await new Promise<void>(soon);
    this.#serveNext();
  }

  /** The next request, if it has all come. */
  #take(): Request | undefined {
    const bytes = this.#unread;
    if (bytes.length < HEADER.size) return undefined;
    const { size, command } = HEADER.parse(bytes);
    const name = NAMES.get(command);
    if (!name) throw new Violation(`sent the unknown command ${hex(command)}h`);
    const [, structure] = REQUESTS[name];
    if (size !== structure.size)
      throw new Violation(`gave ${name} a size of ${size} bytes, not ${structure.size}`);
    const start = HEADER.size + size;
    if (bytes.length < start) return undefined;

    const fields = structure.parse(bytes.subarray(HEADER.size));
    const { sendLength: length = 0 } = fields as { sendLength?: number };
    if (length > MAX_BUFFER_LENGTH)
      throw new Violation(
        `sent a command of ${length} bytes, and the limit is ${MAX_BUFFER_LENGTH}`,
      );
    if (bytes.length < start + length) return undefined;
    this.#unread = bytes.length > start + length ? bytes.subarray(start + length) : EMPTY;
    return { name, fields, data: bytes.subarray(start, start + length) } as Request;
  }

  #drop(cause: unknown): void {
    if (this.#socket.destroyed) return;
    this.#socket.destroy();
    this.#listener.onDrop(cause);
  }
}
