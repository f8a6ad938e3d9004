/** A {@link UsbDevice} on libusb, through the binding behind the legacy API of the `usb` package. */
import type { usb } from 'usb';
import { EMPTY } from '../bytes';
import { delay } from '../clock';
import { CcidError } from '../errors';
import { DIRECTION_IN, type Endpoint, parseConfiguration, TransferType } from './descriptors';
import type { ControlSetup, UsbDescriptors, UsbDevice } from './device';
import { Errno, errnoOf, notAuthorised, readerRemoved, translate } from './libusb-errors';
import { encodeSetup, SETUP_LENGTH } from './setup';
import { isBlocked, isPluggedIn, type UsbEntry } from './sysfs';

export type Libusb = typeof usb;

/** Transfers fail with all sorts of codes when the plug is pulled, before the kernel knows why. */
const UNPLUG_NOTICE_MS = 300;
const UNPLUG_POLL_MS = 20;

const CONTROL_TIMEOUT_MS = 1000;

/** An endpoint with its one transfer, which is submitted again and again. */
interface Channel {
  transfer: usb.Transfer;
  /** Set while the transfer is submitted. */
  resolve: ((result: never) => void) | undefined;
  /** Settles with the latest transfer. */
  done: Promise<unknown> | undefined;
}

export class LibusbDevice implements UsbDevice {
  readonly descriptors: UsbDescriptors;
  readonly #libusb: Libusb;
  readonly #device: usb.Device;
  readonly #entry: UsbEntry;
  readonly #channels = new Map<number, Channel>();
  readonly #claimed = new Set<number>();
  /** Requests other than transfers on a channel. libusb refuses to close until they end. */
  readonly #requests = new Set<Promise<unknown>>();
  #endpoints: Endpoint[] | undefined;
  #closing: Promise<void> | undefined;

  constructor(libusb: Libusb, device: usb.Device, entry: UsbEntry) {
    this.descriptors = entry.descriptors;
    this.#libusb = libusb;
    this.#device = device;
    this.#entry = entry;
    try {
      device.__open();
      // A kernel driver, such as pn533 on an ACR122U, gives way and is put back on release.
      device.__setAutoDetachKernelDriver(1);
    } catch (error) {
      throw translate(error, entry);
    }
  }

  claim(interfaceNumber: number): Promise<void> {
    // The kernel would refuse it as if the device had left.
    if (isBlocked(this.#entry, interfaceNumber)) return Promise.reject(notAuthorised(this.#entry));
    return this.#request((done) => {
      this.#device.__claimInterface(interfaceNumber);
      this.#claimed.add(interfaceNumber);
      done();
    });
  }

  release(interfaceNumber: number): Promise<void> {
    this.#claimed.delete(interfaceNumber);
    return this.#request((done) => this.#device.__releaseInterface(interfaceNumber, done));
  }

  clearHalt(endpoint: number): Promise<void> {
    return this.#request((done) => this.#device.__clearHalt(endpoint, done));
  }

  async control(setup: ControlSetup): Promise<Buffer> {
    const buffer = Buffer.concat([encodeSetup(setup)], SETUP_LENGTH + setup.wLength);
    let data = EMPTY;
    await this.#request((done) => {
      new this.#libusb.Transfer(
        this.#device,
        0,
        TransferType.control,
        CONTROL_TIMEOUT_MS,
        (error, _, length) => {
          data = buffer.subarray(SETUP_LENGTH, SETUP_LENGTH + length);
          done(error);
        },
      ).submit(buffer);
    });
    return data;
  }

  write(endpoint: number, data: Buffer): Promise<number> {
    return this.#submit(this.#channel(endpoint), data);
  }

  read(endpoint: number, length: number): Promise<Buffer> {
    return this.#submit(this.#channel(endpoint), Buffer.allocUnsafe(length));
  }

  cancel(endpoint: number): void {
    const channel = this.#channels.get(endpoint);
    try {
      if (channel?.resolve) channel.transfer.cancel();
    } catch {
      // The device has left, which ends the transfer just as well.
    }
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  async #close(): Promise<void> {
    for (const endpoint of this.#channels.keys()) this.cancel(endpoint);
    const transfers = [...this.#channels.values()].map(({ done }) => Promise.resolve(done));
    await Promise.allSettled([...transfers, ...this.#requests]);
    for (const interfaceNumber of this.#claimed) {
      await new Promise((done) => this.#device.__releaseInterface(interfaceNumber, done));
    }
    this.#device.__close();
  }

  #channel(endpoint: number): Channel {
    return this.#channels.get(endpoint) ?? this.#openChannel(endpoint);
  }

  #openChannel(endpoint: number): Channel {
    this.#endpoints ??= parseConfiguration(this.descriptors.configuration).interfaces.flatMap(
      (i) => i.endpoints,
    );
    const declared = this.#endpoints.find((e) => e.bEndpointAddress === endpoint);
    const type = (declared?.bmAttributes ?? TransferType.bulk) & 3;
    const transfer = new this.#libusb.Transfer(
      this.#device,
      endpoint,
      type,
      0,
      (error: unknown, buffer, length) => {
        const resolve = channel.resolve as (result: unknown) => void;
        channel.resolve = undefined;
        if (error !== undefined && errnoOf(error) !== Errno.cancelled) resolve(this.#fail(error));
        else resolve(endpoint & DIRECTION_IN ? buffer.subarray(0, length) : length);
      },
    );
    const channel: Channel = { transfer, resolve: undefined, done: undefined };
    this.#channels.set(endpoint, channel);
    return channel;
  }

  #submit<T>(channel: Channel, buffer: Buffer): Promise<T> {
    if (this.#closing) return Promise.reject(closed());
    try {
      channel.transfer.submit(buffer);
    } catch (error) {
      return this.#fail(error);
    }
    const done = new Promise<T>((resolve) => (channel.resolve = resolve));
    channel.done = done;
    return done;
  }

  async #request(start: (done: (error?: unknown) => void) => void): Promise<void> {
    if (this.#closing) throw closed();
    const request = new Promise((done) => start(done)).catch((error: unknown) => error);
    this.#requests.add(request);
    const error = await request;
    this.#requests.delete(request);
    if (error) await this.#fail(error);
  }

  async #fail(cause: unknown): Promise<never> {
    const error = translate(cause, this.#entry);
    for (
      let waited = 0;
      error.code === 'USB_ERROR' && waited <= UNPLUG_NOTICE_MS;
      waited += UNPLUG_POLL_MS
    ) {
      if (!isPluggedIn(this.#entry)) throw readerRemoved(cause);
      if (errnoOf(cause) === Errno.stall) break;
      await delay(UNPLUG_POLL_MS);
    }
    throw error;
  }
}

function closed(): CcidError {
  return new CcidError('READER_CLOSED', 'The USB device was closed.');
}
