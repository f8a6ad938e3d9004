/** What pcsclite's factory returns: the list of readers, kept up to date. */
import { EventEmitter } from 'node:events';
import {
  type Reader,
  type ReaderInfo,
  type Watcher,
  type WatchOptions,
  watchReaders,
} from '../../index';
import { Names } from '../names';
import { CardReader } from './card-reader';
import { ErrorPacer } from './error-pacer';
import { type PcscError, report } from './errors';

/** Which readers to take, and how to drive them: the options of `watchReaders`. */
export type Options = Omit<WatchOptions, 'signal'>;

/** The factory's events. */
export interface PCSCLiteEvents {
  /** A reader is ready: one event for each slot, also for readers that were plugged in before. */
  reader: [reader: CardReader];
  /** A reader could not be opened, and is tried again. With no listener it is a process warning. */
  error: [error: PcscError];
}

const REAL_READERS = {};

/** `close` cannot be awaited, so the next context waits here for its devices to be free. */
const closings = new WeakMap<object, Promise<unknown>>();

/** Watches for readers, and keeps the process alive until it is closed. */
export class PCSCLite extends EventEmitter<PCSCLiteEvents> {
  /** The readers that have not ended, by name. */
  readonly readers: Record<string, CardReader> = {};

  readonly #names = new Names();
  /** Each reader until it is free again, with the promise of that. */
  readonly #open = new Map<CardReader, Promise<void>>();
  readonly #watcher: Promise<Watcher | undefined>;
  readonly #devices: readonly object[];
  readonly #errors: ErrorPacer;
  #closed = false;

  private constructor(options: Options) {
    super();
    this.#devices = options.devices ?? [REAL_READERS];
    this.#errors = new ErrorPacer(this.#devices[0] ?? this);
    this.#watcher = Promise.all(this.#devices.flatMap((device) => closings.get(device) ?? [])).then(
      () => (this.#closed ? undefined : this.#watch(options)),
    );
  }

  /** @internal */
  static of(options: Options): PCSCLite {
    return new PCSCLite(options);
  }

  /** Stops watching and closes every reader, after which the process can exit. Repeatable. */
  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#errors.close();
    for (const reader of this.#open.keys()) reader.close();
    const closing = Promise.all(this.#open.values())
      .then(async () => (await this.#watcher)?.close())
      .catch(() => undefined);
    for (const device of this.#devices) closings.set(device, closing);
  }

  #watch(options: Options): Watcher {
    return watchReaders(options)
      .on('reader', (reader) => this.#add(reader))
      .on('readerError', (error, info) => {
        if (this.#closed) return;
        // Some token that only pcscd can drive is no failure of an application that does not use it.
        if (error.code === 'UNSUPPORTED_READER') process.emitWarning(error.message);
        else this.#errors.pace(keyOf(info), () => report(this, 'SCardListReaders', error));
      });
  }

  #add(source: Reader): void {
    if (this.#closed) return;
    this.#errors.cancel(keyOf(source.info));
    const name = this.#names.take(source.info);
    const reader = CardReader.of(name, source);
    this.#open.set(reader, new Promise((resolve) => source.once('close', resolve)));
    this.readers[name] = reader;
    source.once('close', () => {
      this.#open.delete(reader);
      this.#names.release(source.info);
      Reflect.deleteProperty(this.readers, name);
    });
    this.emit('reader', reader);
  }
}

function keyOf({ name, path, serial, slot }: ReaderInfo): string {
  return [name, path, serial, slot].join();
}
