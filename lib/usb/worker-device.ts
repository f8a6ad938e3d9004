/**
 * Devices that arrived after libusb started, where no udev tells it so.
 *
 * A libusb context scans the bus only when it is made, and lives as long as its thread. A worker
 * thread is therefore the one way to get a fresh list that can also be freed again. The newest
 * worker serves every device that it knows, and ends with the last of them.
 */
import { Worker } from 'node:worker_threads';
import { CcidError } from '../errors';
import type { ControlSetup, UsbDevice } from './device';
import { bundled, readerRemoved } from './libusb-errors';
import { isPluggedIn, type UsbEntry } from './sysfs';
import { type Method, pack, unpack, type WorkerResponse } from './worker-protocol';

let newest: UsbThread | undefined;

export async function openInWorker(entry: UsbEntry): Promise<UsbDevice> {
  const device = (await newest?.open(entry)) ?? (await (newest = new UsbThread()).open(entry));
  if (device) return device;
  if (!isPluggedIn(entry)) throw readerRemoved();
  throw new CcidError(
    'USB_UNAVAILABLE',
    `The kernel lists a reader at ${entry.path}, but libusb does not find it. In a sandbox, mount all of /sys.`,
  );
}

function workerFile(): string {
  try {
    return require.resolve('./worker');
  } catch (error) {
    throw bundled(error);
  }
}

class UsbThread {
  // The application's preloads and flags are not meant for this thread.
  readonly #worker = new Worker(workerFile(), { execArgv: [] });
  readonly #pending = new Map<number, (response: WorkerResponse) => void>();
  readonly #ended: Promise<void>;
  #lastId = 0;
  #users = 0;
  #failure: WorkerResponse['error'];

  constructor() {
    let why = 'it ended';
    this.#worker.on('message', (response: WorkerResponse) =>
      this.#pending.get(response.id)?.(response),
    );
    this.#worker.on('error', (error: Error) => (why = error.message));
    this.#ended = new Promise((resolve) => {
      this.#worker.once('exit', () => {
        if (newest === this) newest = undefined;
        this.#failure = {
          code: 'USB_UNAVAILABLE',
          message: `The thread that runs libusb failed: ${why}`,
        };
        for (const [id, settle] of this.#pending) settle({ id, error: this.#failure });
        resolve();
      });
    });
  }

  async open(entry: UsbEntry): Promise<UsbDevice | undefined> {
    const handle = ++this.#lastId;
    let known = false;
    this.#users++;
    try {
      known = await this.#call(handle, 'open', entry);
    } finally {
      if (!known) await this.#leave();
    }
    return known ? this.#proxy(handle, entry) : undefined;
  }

  #proxy(handle: number, { descriptors }: UsbEntry): UsbDevice {
    const ignore = (): void => undefined;
    let closing: Promise<void> | undefined;
    return {
      descriptors,
      claim: (interfaceNumber: number) => this.#call(handle, 'claim', interfaceNumber),
      release: (interfaceNumber: number) => this.#call(handle, 'release', interfaceNumber),
      control: (setup: ControlSetup) => this.#call(handle, 'control', setup),
      write: (endpoint: number, data: Buffer) => this.#call(handle, 'write', endpoint, data),
      read: (endpoint: number, length: number) => this.#call(handle, 'read', endpoint, length),
      cancel: (endpoint: number) => void this.#call(handle, 'cancel', endpoint).catch(ignore),
      clearHalt: (endpoint: number) => this.#call(handle, 'clearHalt', endpoint),
      close: () =>
        (closing ??= this.#call(handle, 'close')
          .catch(ignore)
          .then(() => this.#leave())),
    };
  }

  #call<T>(handle: number, method: Method, ...args: unknown[]): Promise<T> {
    const id = ++this.#lastId;
    return new Promise((resolve, reject) => {
      const settle = ({ result, error }: WorkerResponse): void => {
        this.#pending.delete(id);
        // To an open reader, the loss of its thread is the same as an unplugging.
        const lost = error === this.#failure && method !== 'open';
        if (error) reject(new CcidError(lost ? 'READER_REMOVED' : error.code, error.message));
        else resolve(unpack(result) as T);
      };
      if (this.#failure) {
        settle({ id, error: this.#failure });
        return;
      }
      this.#pending.set(id, settle);
      this.#worker.postMessage({ id, handle, method, args: args.map(pack) });
    });
  }

  async #leave(): Promise<void> {
    if (--this.#users > 0) return;
    if (newest === this) newest = undefined;
    this.#worker.postMessage('end');
    await this.#ended;
  }
}
