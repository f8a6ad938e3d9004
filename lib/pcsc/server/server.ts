/** A server that libpcsclite takes for pcscd. */
import { createServer, type Socket } from 'node:net';
import { resolve } from 'node:path';
import { checkOptions, checkType } from '../../arguments';
import { checkSocketsWork, every, nextTick, type Timer } from '../../clock';
import { CcidError, hasCode } from '../../errors';
import { Reader } from '../../reader/reader';
import { Watcher, watchReaders } from '../../reader/watcher';
import { asCcidError, GONE, Refusal } from '../results';
import { Client, type Host } from './client';
import { Violation } from './connection';
import { ReaderList } from './reader-list';
import { groupIdOf, listenAt } from './socket-file';

/** What {@link servePcsc} takes. */
export interface PcscOptions {
  /** The Unix socket. Default: where clients look, which is `$PCSCLITE_CSOCK_NAME` or else pcscd's own path. */
  path?: string | undefined;
  /** A group, by name or number, whose members may connect. Without it only this user may. */
  group?: string | number | undefined;
  /** A watcher or open readers, which stay yours to use and to close. Default: every reader, now or later. */
  readers?: Watcher | readonly Reader[] | undefined;
  /**
   * Told of a client that is dropped, and of the cause of a failure, of which a client gets only a
   * number. The default is `process.emitWarning`.
   */
  onError?: ((error: CcidError) => void) | undefined;
}

/** A running PC/SC server. */
export interface PcscServer {
  /** The socket's absolute path, for a client's `PCSCLITE_CSOCK_NAME`. */
  readonly path: string;
  /** Drops every client, removes the socket and powers off the cards that only clients used. Repeatable. */
  close(): Promise<void>;
  /** The same as `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

const PCSCD_PATH = '/run/pcscd/pcscd.comm';

/** As in pcscd. */
const MAX_CLIENTS = 200;

/**
 * Lets programs that are linked to libpcsclite use this process's readers. It resolves when those
 * that are plugged in are ready. A blocking PC/SC call on this thread would deadlock: make such
 * calls in a worker thread or a child process.
 */
export async function servePcsc(options: PcscOptions = {}): Promise<PcscServer> {
  checkPcscOptions(options);
  const path = resolve(options.path ?? (process.env.PCSCLITE_CSOCK_NAME || PCSCD_PATH));
  const server = new Server(path, options.onError);
  try {
    await server.start(options);
  } catch (error) {
    await server.close();
    throw error;
  }
  return server;
}

function checkPcscOptions(options: PcscOptions): void {
  checkOptions('servePcsc', options, ['path', 'group', 'readers', 'onError']);
  const { path, group, readers = [], onError } = options;
  checkType('group', group, 'string', 'number');
  checkType('onError', onError, 'function');
  // A leading NUL would name an abstract socket, which has no permissions.
  if (path !== undefined && (typeof path !== 'string' || !/^[^\0]*[^\0/]$/.test(path)))
    throw new CcidError('INVALID_ARGUMENT', "path must be the name of the socket's file");
  const areReaders = Array.isArray(readers) && readers.every((each) => each instanceof Reader);
  if (!areReaders && !(readers instanceof Watcher))
    throw new CcidError(
      'INVALID_ARGUMENT',
      'readers must be what watchReaders() returns, or an array of what openReader() resolves to',
    );
  checkSocketsWork();
}

class Server implements PcscServer {
  readonly #onError: (error: CcidError) => void;
  readonly #listener = createServer({ allowHalfOpen: true }, (socket) => this.#accept(socket));
  readonly #clients = new Set<Client>();
  readonly #readers = new ReaderList({
    onChange: () => this.#clients.forEach(({ states }) => states.wake(0)),
    onFailure: (error) => this.#report(error),
  });
  readonly #host: Host = {
    readers: this.#readers,
    clients: this.#clients,
    onFailure: (error) => this.#report(error),
  };
  /** A client that comes before the readers are ready waits here, so as not to find none. */
  #early: Socket[] | undefined = [];
  #timer: Timer | undefined;
  #removeFile: (() => void) | undefined;
  #unfollow: (() => void) | undefined;
  #ownWatcher: Watcher | undefined;
  #closing: Promise<void> | undefined;

  constructor(
    readonly path: string,
    onError: PcscOptions['onError'],
  ) {
    this.#onError = onError ?? ((error) => process.emitWarning(error));
  }

  async start({ group, readers }: PcscOptions): Promise<void> {
    const groupId = group === undefined ? undefined : groupIdOf(group);
    this.#removeFile = await listenAt(this.#listener, this.path, groupId);
    this.#listener.on('error', (error) => this.#report(error));
    readers ??= this.#ownWatcher = watchReaders().on('readerError', (error) =>
      this.#onError(error),
    );
    if (readers instanceof Watcher) await this.#follow(readers);
    else await Promise.all(readers.map((reader) => this.#readers.add(reader)));

    this.#timer = every(1000, () => this.#clients.forEach(({ connection }) => connection.tick()));
    const early = this.#early ?? [];
    this.#early = undefined;
    for (const socket of early) this.#accept(socket);
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #follow(watcher: Watcher): Promise<void> {
    await Watcher.started(watcher);
    const add = (reader: Reader): void =>
      void this.#readers.add(reader).catch((error: unknown) => this.#report(error));
    watcher.prependListener('reader', add);
    this.#unfollow = () => watcher.off('reader', add);
    await Promise.all(watcher.readers.map((reader) => this.#readers.add(reader)));
  }

  #accept(socket: Socket): void {
    if (this.#clients.size + (this.#early?.length ?? 0) >= MAX_CLIENTS) {
      socket.destroy();
      this.#report(new Violation(`came when ${MAX_CLIENTS} were connected`));
    } else if (this.#early) {
      this.#early.push(socket.on('error', () => undefined));
    } else if (!socket.destroyed) {
      const client = new Client(socket, this.#host);
      this.#clients.add(client);
      void client.done.then(() => this.#clients.delete(client));
    }
  }

  /** What a client is told in full, or has brought about by leaving, is no news. */
  #report(error: unknown): void {
    if (error instanceof Refusal || hasCode(error, 'ABORTED', ...GONE)) return;
    // Apart from the request, so that what it throws cannot cost a client its answer.
    nextTick(() => this.#onError(asCcidError(error)));
  }

  async #close(): Promise<void> {
    this.#timer?.clear();
    this.#unfollow?.();
    this.#listener.close();
    for (const socket of this.#early ?? []) socket.destroy();
    for (const { connection } of this.#clients) connection.close();
    try {
      this.#removeFile?.();
    } finally {
      // Closing a reader also ends a command that is under way on it.
      await Promise.all([this.#ownWatcher?.close(), ...[...this.#clients].map(({ done }) => done)]);
      await this.#readers.clear();
    }
  }
}
