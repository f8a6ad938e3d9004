/**
 * A `UsbDevice` that writes down what passes through it, as usbmon would have.
 *
 * Each CCID message is written as one transfer, even if it crossed the bus in several: secrets can
 * only be found in whole messages, and Wireshark dissects no others.
 */
import { checkOptions } from '../arguments';
import { EMPTY } from '../bytes';
import { findCcidInterfaces } from '../ccid/interfaces';
import { type CcidError, hasCode } from '../errors';
import { DIRECTION_IN, TransferType } from '../usb/descriptors';
import type { ControlSetup, UsbDescriptors, UsbDevice } from '../usb/device';
import { Assembler, type Direction } from './assembler';
import { enumerationOf, StandardRequest, standardRequest } from './enumeration';
import { encodeFileHeader, encodePacket } from './formats/pcapng';
import { type Urb, UrbStatus } from './formats/urb';
import { type Marked, marked, secretRanges } from './marked';
import { erase, Masker, type MaskHook } from './masker';
import { checkFunction, checkPath } from './options';
import { RecordingFile } from './recording-file';

/** Where and how to record. */
export interface RecordOptions {
  /** The pcapng file to write. It is replaced once the reader is claimed, and only its owner can read it. */
  file: string;
  /**
   * PINs and keypad digits are masked unless this is `false`. A function masks more: it gets the
   * header of each command and returns, say, `{ response: true }`.
   */
  mask?: boolean | MaskHook;
  /**
   * Told when the recording stops early, as on a full disk. The reader carries on regardless.
   * The default is `process.emitWarning`.
   */
  onError?: (error: CcidError) => void;
}

/** Wraps a device that is not yet claimed. Closing the wrapper closes the file and the device. */
export function record(device: UsbDevice, target: string | RecordOptions): Promise<UsbDevice> {
  return new Promise((resolve) => {
    const options = typeof target === 'string' ? { file: target } : target;
    checkOptions('record', options, ['file', 'mask', 'onError']);
    checkPath(options.file);
    if (typeof options.mask !== 'boolean') checkFunction('mask', options.mask);
    checkFunction('onError', options.onError);
    resolve(new Recorder(device, options));
  });
}

/** A device has no address behind the seam, so every recording uses this one. */
const ADDRESS = { bus: 1, address: 2 };
const TO_ENDPOINT = 0x02;

type Submission = Pick<Urb, 'id' | 'transferType' | 'endpoint' | 'length' | 'setup'>;

interface BulkEndpoint {
  direction: Direction;
  assembler: Assembler;
  masker?: Masker;
  /** The transfer that stands for the message in progress. */
  submission?: Submission;
}

class Recorder implements UsbDevice {
  readonly descriptors: UsbDescriptors;
  readonly #device: UsbDevice;
  readonly #file: RecordingFile;
  readonly #bulk = new Map<number, BulkEndpoint>();
  readonly #maskers: Masker[] = [];
  readonly #cancelled = new Set<number>();
  /** Packets that wait for the end of a masked response, to learn where its status word is. */
  #held: (() => Buffer)[] = [];
  #started = false;
  #nextId = 1;

  constructor(device: UsbDevice, { file, mask = true, onError }: RecordOptions) {
    this.#device = device;
    this.descriptors = device.descriptors;
    for (const { bulkOut, bulkIn } of findCcidInterfaces(this.descriptors.configuration, true)) {
      const masker = mask ? new Masker(mask === true ? undefined : mask) : undefined;
      if (masker) this.#maskers.push(masker);
      for (const [endpoint, direction] of [
        [bulkOut, 'command'],
        [bulkIn, 'reply'],
      ] as const) {
        const assembler = new Assembler(direction);
        if (endpoint) this.#bulk.set(endpoint.bEndpointAddress, { direction, assembler, masker });
      }
    }
    this.#file = new RecordingFile(file, onError ?? ((error) => process.emitWarning(error)));
  }

  async claim(interfaceNumber: number): Promise<void> {
    await this.#device.claim(interfaceNumber);
    this.#start();
  }

  release(interfaceNumber: number): Promise<void> {
    return this.#device.release(interfaceNumber);
  }

  control(setup: ControlSetup): Promise<Buffer> {
    return this.#control(setup, this.#device.control(setup));
  }

  async clearHalt(endpoint: number): Promise<void> {
    const request = standardRequest(TO_ENDPOINT, StandardRequest.CLEAR_FEATURE);
    const cleared = this.#device.clearHalt(endpoint).then(() => EMPTY);
    await this.#control({ ...request, wIndex: endpoint }, cleared);
  }

  async write(endpoint: number, data: Buffer): Promise<number> {
    const sending = this.#device.write(endpoint, data);
    const pipe = this.#bulk.get(endpoint);
    if (!pipe) return sending;
    const whole = pipe.assembler.push(marked(data));
    let submission = whole && this.#submitCommand(endpoint, pipe, whole);
    let status: number = UrbStatus.ok;
    try {
      const sent = await sending;
      if (sent < data.length) status = UrbStatus.ENOENT;
      return sent;
    } catch (error) {
      status = statusOf(error);
      throw error;
    } finally {
      const partial = status === UrbStatus.ok ? undefined : pipe.assembler.flush();
      if (partial) submission = this.#submitCommand(endpoint, pipe, partial);
      if (submission) this.#log(submission, status);
    }
  }

  async read(endpoint: number, length: number): Promise<Buffer> {
    const reading = this.#device.read(endpoint, length);
    const pipe = this.#bulk.get(endpoint);
    const type = pipe ? TransferType.bulk : TransferType.interrupt;
    const submission = pipe?.submission ?? this.#submit(type, endpoint, length);
    this.#cancelled.delete(endpoint);
    let [data, status] = [EMPTY, UrbStatus.ok as number];
    try {
      data = await reading;
      if (this.#cancelled.has(endpoint)) status = UrbStatus.ENOENT;
      return data;
    } catch (error) {
      status = statusOf(error);
      throw error;
    } finally {
      if (pipe) this.#completeReply(submission, pipe, data, status);
      else this.#log(submission, status, marked(data));
    }
  }

  cancel(endpoint: number): void {
    this.#cancelled.add(endpoint);
    this.#device.cancel(endpoint);
  }

  async close(): Promise<void> {
    try {
      await this.#device.close();
    } finally {
      this.#flush();
      this.#file.close();
    }
  }

  #start(): void {
    if (this.#started) return;
    this.#started = true;
    this.#file.append(encodeFileHeader());
    for (const [setup, data] of enumerationOf(this.descriptors)) {
      this.#log(this.#submitControl(setup), UrbStatus.ok, marked(data));
    }
  }

  async #control(setup: ControlSetup, transfer: Promise<Buffer>): Promise<Buffer> {
    const submission = this.#submitControl(setup);
    try {
      const data = await transfer;
      this.#log(submission, UrbStatus.ok, marked(data));
      return data;
    } catch (error) {
      this.#log(submission, statusOf(error));
      throw error;
    }
  }

  #submitControl(setup: ControlSetup): Submission {
    const endpoint = setup.bmRequestType & DIRECTION_IN;
    return this.#submit(TransferType.control, endpoint, setup.wLength, { setup });
  }

  #submitCommand(endpoint: number, pipe: BulkEndpoint, frame: Marked): Submission {
    // What is left of the last reply will not be completed now.
    for (const other of this.#bulk.values()) {
      if (other.submission && other.masker === pipe.masker) {
        this.#completeReply(other.submission, other, EMPTY, UrbStatus.ENOENT);
      }
    }
    return this.#submit(TransferType.bulk, endpoint, frame.bytes.length, { frame });
  }

  #completeReply(submission: Submission, pipe: BulkEndpoint, data: Buffer, status: number): void {
    const whole = pipe.assembler.push(marked(data));
    const goesOn = !whole && status === UrbStatus.ok;
    pipe.submission = goesOn ? submission : undefined;
    if (!goesOn) this.#log(submission, status, whole ?? pipe.assembler.flush());
  }

  #submit(
    transferType: number,
    endpoint: number,
    length: number,
    { setup, frame }: { setup?: ControlSetup; frame?: Marked } = {},
  ): Submission {
    this.#start();
    const submission = { id: this.#nextId++, transferType, endpoint, length, setup };
    this.#log(submission, UrbStatus.EINPROGRESS, frame);
    return submission;
  }

  /** Writes a submission or, by its status, a completion. Never throws. */
  #log(submission: Submission, status: number, frame = marked(EMPTY)): void {
    const time = Math.round(1000 * (performance.timeOrigin + performance.now()));
    const completion = status !== UrbStatus.EINPROGRESS;
    const received = completion && (submission.endpoint & DIRECTION_IN) !== 0;
    const urb = {
      ...submission,
      ...ADDRESS,
      completion,
      status,
      setup: completion ? undefined : submission.setup,
      length: received ? frame.bytes.length : submission.length,
    };
    try {
      const pipe = frame.bytes.length > 0 ? this.#bulk.get(urb.endpoint) : undefined;
      const step = pipe?.masker?.follow(frame, pipe.direction);
      this.#held.push(() =>
        encodePacket({ ...urb, data: erase(frame, step) }, time, secretRanges(frame)),
      );
      if (!this.#maskers.some((masker) => masker.unsettled)) this.#flush();
    } catch (error) {
      // The caller's hook threw, so nothing says any more what is safe to write.
      this.#flush();
      this.#file.abandon(error);
    }
  }

  #flush(): void {
    for (const encode of this.#held) this.#file.append(encode());
    this.#held = [];
  }
}

function statusOf(error: unknown): number {
  return hasCode(error, 'READER_REMOVED') ? UrbStatus.ENODEV : UrbStatus.EPIPE;
}
