import { EventEmitter } from 'node:events';
import { checkOptions } from '../arguments';
import type { RecordOptions } from '../capture/record/recorder';
import { Call } from '../ccid/call';
import { every, nextTick, type Timer } from '../clock';
import { checkFilter, FILTER_KEYS, matches, type ReaderFilter } from '../discovery/filter';
import { checkDevice, slotsOf } from '../discovery/list';
import type { SlotProfile } from '../discovery/profile';
import type { ReaderInfo } from '../discovery/reader-info';
import { CcidError, hasCode, messageOf } from '../errors';
import { claimSlot } from '../slot/claim';
import { checkSignal } from '../slot/queue';
import type { UsbDevice } from '../usb/device';
import { eventCount, listLocations, readEntry } from '../usb/sysfs';
import { checkDriverOptions, DRIVER_KEYS, type DriverOptions, startReader } from './open';
import { Reader } from './reader';

/** Which readers to watch for, and how to drive them. */
export interface WatchOptions extends ReaderFilter, DriverOptions {
  /** Simulated or replayed devices, in place of the ones that are plugged in. */
  devices?: readonly UsbDevice[] | undefined;
  /** Records the first device that is opened, until it is closed or unplugged. */
  record?: string | RecordOptions | undefined;
  /** Closes the watcher. */
  signal?: AbortSignal | undefined;
}

/** A watcher's events. None of them is `error`, so none needs a listener. */
export interface WatcherEvents {
  /** A reader is open: one event for each slot, also for readers that were plugged in before. */
  reader: [reader: Reader];
  /** That reader was unplugged, and is closing by itself. */
  readerRemoved: [reader: Reader];
  /** A reader could not be opened. It is tried again, and reported again only if the code changes. */
  readerError: [error: CcidError, info: ReaderInfo];
}

/** A slot that is wanted open. */
interface Watched {
  profile: SlotProfile;
  /** `done`: the application closed it, or it can never be opened. */
  state: 'due' | 'busy' | 'done';
  /** Scans to sit out, and how many after the next failure. */
  wait: number;
  backoff: number;
  reported?: string;
}

/** The kernel's list is polled because no event arrives without udev. */
const SCAN_MS = 250;
const MAX_BACKOFF_SCANS = 8;

/** Some sandboxes show an event count that never moves. */
const FULL_SCAN_EVERY = 20;

/** Opens readers as they come, and reports them as they go. It keeps the process alive until closed. */
export class Watcher extends EventEmitter<WatcherEvents> {
  readonly #options: WatchOptions;
  /** The slots of every device seen, readers or not, by port and address. */
  readonly #devices = new Map<UsbDevice | string, Watched[]>();
  /** Each reader until it has closed, with whether it is still plugged in. */
  readonly #readers = new Map<Reader, boolean>();
  readonly #openings = new Map<Call, Promise<void>>();
  readonly #stopper = new AbortController();
  readonly #timer: Timer;
  readonly #started: Promise<void>;
  #closing: Promise<void> | undefined;
  #eventCount: string | undefined;
  #quietScans = 0;
  /** The device that the recording is for, or `done`: opening it again would start the file over. */
  #recorded: SlotProfile['source'] | 'done' | undefined;
  #isRecording = false;

  private constructor(options: WatchOptions) {
    super();
    this.#options = options;
    for (const device of options.devices ?? [])
      this.#devices.set(device, this.#watch(slotsOf(checkDevice(device), options.quirks)));
    options.signal?.addEventListener('abort', () => void this.close(), {
      signal: this.#stopper.signal,
    });
    this.#timer = every(SCAN_MS, () => void this.#scan());
    this.#started = this.#start();
  }

  /** @internal */
  static of(options: WatchOptions): Watcher {
    return new Watcher(options);
  }

  /**
   * Resolves when each reader that was there at the start is open or has failed, and its event is out.
   * @internal
   */
  static started(watcher: Watcher): Promise<void> {
    return watcher.#started;
  }

  /** The readers that are open now. */
  get readers(): Reader[] {
    return [...this.#readers].flatMap(([reader, pluggedIn]) => (pluggedIn ? reader : []));
  }

  /** Stops watching and closes every reader that it opened. Repeatable. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** The same as `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #start(): Promise<void> {
    await new Promise<void>((resolve) => nextTick(() => resolve(this.#scan())));
    await Promise.all(this.#openings.values());
    await new Promise<void>(nextTick);
  }

  async #close(): Promise<void> {
    this.#timer.clear();
    this.#stopper.abort();
    for (const opening of this.#openings.keys())
      opening.stop(new CcidError('READER_CLOSED', 'The watcher was closed.'));
    await Promise.all([
      ...this.#openings.values(),
      ...[...this.#readers.keys()].map((reader) => reader.close()),
    ]);
  }

  #watch(profiles: SlotProfile[]): Watched[] {
    return profiles
      .filter(({ info }) => matches(info, this.#options))
      .map((profile) => ({ profile, state: 'due', wait: 0, backoff: 1 }));
  }

  /** Resolves when the new devices' descriptors have been read. */
  async #scan(): Promise<void> {
    if (this.#closing) return;
    const readings = !this.#options.devices && this.#mayHaveChanged() ? this.#followKernel() : [];
    for (const slots of this.#devices.values()) this.#openDue(slots);
    await Promise.all(readings);
  }

  /** The list settles a moment after the kernel counts the event, so it is read twice. */
  #mayHaveChanged(): boolean {
    const count = eventCount();
    this.#quietScans = count !== undefined && count === this.#eventCount ? this.#quietScans + 1 : 0;
    this.#eventCount = count;
    return this.#quietScans % FULL_SCAN_EVERY < 2;
  }

  #followKernel(): Promise<void>[] {
    const present = new Map(
      listLocations().map((location) => [`${location.path}@${location.address}`, location]),
    );
    for (const key of this.#devices.keys())
      if (!present.has(key as string)) this.#devices.delete(key);
    return [...present]
      .filter(([key]) => !this.#devices.has(key))
      .map(async ([key, location]) => {
        const slots: Watched[] = [];
        this.#devices.set(key, slots);
        const entry = await readEntry(location);
        // A device that is still enumerating is read again by the next scan.
        if (!entry) this.#devices.delete(key);
        else slots.push(...this.#watch(slotsOf(entry, this.#options.quirks)));
        this.#openDue(slots);
      });
  }

  #openDue(slots: Watched[]): void {
    for (const slot of slots) {
      if (this.#closing || slot.state !== 'due' || slot.wait-- > 0) continue;
      slot.state = 'busy';
      const { profile } = slot;
      const opening = new Call();
      const done = claimSlot(profile, this.#recordingFor(profile))
        .then((claim) => startReader(profile, claim, this.#options, opening))
        .then(
          (reader) => this.#opened(slot, reader),
          (error: unknown) => this.#failed(slot, error),
        )
        .finally(() => this.#openings.delete(opening));
      this.#openings.set(opening, done);
    }
  }

  #recordingFor({ source }: SlotProfile): WatchOptions['record'] {
    this.#recorded ??= source;
    return this.#recorded === source ? this.#options.record : undefined;
  }

  async #opened(slot: Watched, reader: Reader): Promise<void> {
    if (this.#closing) return reader.close();
    Object.assign(slot, { wait: 0, backoff: 1, reported: undefined });
    this.#readers.set(reader, true);
    const isRecorded = this.#recorded === slot.profile.source;
    this.#isRecording ||= isRecorded;
    Reader.follow(reader, (event) => {
      if (event === 'removed') {
        this.#readers.set(reader, false);
        nextTick(() => this.emit('readerRemoved', reader));
      } else if (event === 'close') {
        // After a suspend the device is still listed, and is opened anew.
        slot.state = this.#readers.get(reader) ? 'done' : 'due';
        this.#readers.delete(reader);
        if (isRecorded) this.#recorded = 'done';
      }
    });
    nextTick(() => !this.#closing && this.emit('reader', reader));
  }

  #failed(slot: Watched, cause: unknown): void {
    const error =
      cause instanceof CcidError ? cause : new CcidError('USB_ERROR', messageOf(cause), { cause });
    slot.state = error.code === 'UNSUPPORTED_READER' ? 'done' : 'due';
    if (!this.#isRecording && this.#recorded === slot.profile.source) this.#recorded = undefined;
    const isGone = hasCode(cause, 'READER_REMOVED');
    if (this.#closing || (isGone && this.#options.devices)) return;
    slot.wait = slot.backoff;
    slot.backoff = Math.min(2 * slot.backoff, MAX_BACKOFF_SCANS);
    // A reader that has really gone leaves the kernel's list before it is tried again.
    if (slot.reported === error.code || (isGone && slot.wait === 1)) return;
    slot.reported = error.code;
    nextTick(() => this.emit('readerError', error, slot.profile.info));
  }
}

/** Watches for readers, with or without udev. Attach listeners at once: events start on the next tick. */
export function watchReaders(options: WatchOptions = {}): Watcher {
  checkOptions('watchReaders', options, [
    ...FILTER_KEYS,
    ...DRIVER_KEYS,
    'devices',
    'record',
    'signal',
  ]);
  checkFilter(options);
  checkDriverOptions(options);
  checkSignal(options.signal);
  if (options.devices !== undefined && !Array.isArray(options.devices))
    throw new CcidError('INVALID_ARGUMENT', 'devices must be an array');
  return Watcher.of(options);
}
