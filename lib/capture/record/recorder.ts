/**
 * A `UsbDevice` that writes down what passes through it, as usbmon would have.
 *
 * Each CCID message is written as one transfer, even if it crossed the bus in several: secrets can
 * only be found in whole messages, and Wireshark dissects no others.
 */
import { isDeepStrictEqual } from 'node:util';
import { checkOptions, checkType } from '../../arguments';
import { EMPTY } from '../../bytes';
import { findCcidInterfaces } from '../../ccid/interfaces';
import { MAX_MESSAGE_LENGTH } from '../../ccid/messages';
import { originOf } from '../../ccid/origin';
import { CcidError, hasCode } from '../../errors';
import { type MaskHook, SecretsPolicy } from '../../secrets/policy';
import { DIRECTION_IN, TransferType } from '../../usb/descriptors';
import type { ControlSetup, UsbDescriptors, UsbDevice } from '../../usb/device';
import { type MaskedBytes, toMaskedBytes } from '../formats/masked-bytes';
import { UrbStatus } from '../formats/urb';
import { Masker } from '../masking/masker';
import { enumerationOf, StandardRequest, standardRequest } from '../traffic/enumeration';
import { MessageAssembler } from '../traffic/message-assembler';
import { checkPath } from '../traffic/options';
import { RecordingFile } from './recording-file';
import { type Submission, TransferLog } from './transfer-log';

/** Where and how to record. Opening again with the same object continues the recording. */
export interface RecordOptions {
  /** The pcapng file to write. It is replaced once the reader is claimed, and only its owner can read it. */
  file: string;
  /**
   * PINs and keypad digits are masked unless this is `false`. A function masks more, as the `mask`
   * of `openReader` does, and like that one in the log too.
   */
  mask?: boolean | MaskHook | undefined;
  /** With `false`, the reader's serial number is left out. */
  serial?: boolean | undefined;
  /**
   * Told when the recording stops early, as on a full disk. The reader carries on regardless.
   * The default is `process.emitWarning`.
   */
  onError?: ((error: CcidError) => void) | undefined;
}

/** Wraps a device that is not yet claimed. Closing the wrapper closes the file and the device. */
export async function record(
  device: UsbDevice,
  target: string | RecordOptions,
  secrets = new SecretsPolicy(),
): Promise<UsbDevice> {
  const options = typeof target === 'string' ? { file: target } : target;
  checkOptions('record', options, ['file', 'mask', 'serial', 'onError']);
  checkPath(options.file);
  checkType('mask', options.mask, 'boolean', 'function');
  checkType('serial', options.serial, 'boolean');
  checkType('onError', options.onError, 'function');
  secrets.add(options.mask);
  const masking = options.mask === false ? undefined : secrets.rethrowing;
  return new Recorder(device, await recordingFor(options), masking);
}

/** What lasts from one opening to the next. */
interface Recording {
  file: RecordingFile;
  log: TransferLog;
  hidesSerial: boolean;
  /** Those of the latest enumeration in the file. */
  descriptors?: UsbDescriptors;
}

const recordings = new WeakMap<RecordOptions, Recording>();

/** A replay carries on when it is opened again, so a recording has to as well. */
async function recordingFor(options: RecordOptions): Promise<Recording> {
  const earlier = recordings.get(options);
  if (earlier?.file.isOpen) {
    throw new CcidError(
      'INVALID_ARGUMENT',
      'Another reader is being recorded with these options. Close it first, or give each a file.',
    );
  }
  if (earlier && (await earlier.file.resume(options.file))) return earlier;
  const report = options.onError ?? ((error: CcidError): void => process.emitWarning(error));
  const file = new RecordingFile(options.file, report);
  const recording = { file, log: new TransferLog(file), hidesSerial: options.serial === false };
  recordings.set(options, recording);
  await file.create();
  return recording;
}

const TO_ENDPOINT = 0x02;

/** The bulk endpoints of one interface. */
interface BulkPair {
  commands: MessageAssembler;
  replies: MessageAssembler;
  masker?: Masker;
  bulkIn: number;
  /** The read that stands for the next reply, however many reads that takes. */
  reading?: Submission;
}

class Recorder implements UsbDevice {
  readonly descriptors: UsbDescriptors;
  readonly #device: UsbDevice;
  readonly #recording: Recording;
  readonly #log: TransferLog;
  /** By the address of either endpoint. */
  readonly #pairs = new Map<number, BulkPair>();
  readonly #cancelled = new Set<number>();
  #closed = false;

  constructor(device: UsbDevice, recording: Recording, secrets: SecretsPolicy | undefined) {
    this.#recording = recording;
    this.#log = recording.log;
    this.#device = device;
    this.descriptors = device.descriptors;
    for (const { bulkOut, bulkIn } of findCcidInterfaces(this.descriptors.configuration, true)) {
      if (!bulkOut || !bulkIn) continue;
      const pair = {
        commands: new MessageAssembler('command'),
        replies: new MessageAssembler('reply'),
        masker: secrets && new Masker(secrets),
        bulkIn: bulkIn.bEndpointAddress,
      };
      this.#pairs.set(bulkOut.bEndpointAddress, pair).set(pair.bulkIn, pair);
    }
  }

  async claim(interfaceNumber: number): Promise<void> {
    await this.#device.claim(interfaceNumber);
    if (isDeepStrictEqual(this.#recording.descriptors, this.descriptors)) return;
    this.#recording.descriptors = this.descriptors;
    const serial = this.#recording.hidesSerial ? undefined : this.descriptors.serial;
    for (const [setup, data] of enumerationOf({ ...this.descriptors, serial })) {
      this.#log.complete(this.#submitControl(setup), UrbStatus.ok, toMaskedBytes(data));
    }
  }

  release(interfaceNumber: number): Promise<void> {
    return this.#device.release(interfaceNumber);
  }

  control(setup: ControlSetup): Promise<Buffer> {
    return this.#receive(this.#submitControl(setup), this.#device.control(setup));
  }

  async clearHalt(endpoint: number): Promise<void> {
    const setup = {
      ...standardRequest(TO_ENDPOINT, StandardRequest.CLEAR_FEATURE),
      wIndex: endpoint,
    };
    const cleared = this.#device.clearHalt(endpoint).then(() => EMPTY);
    await this.#receive(this.#submitControl(setup), cleared);
  }

  async write(endpoint: number, data: Buffer): Promise<number> {
    const sending = this.#device.write(endpoint, data);
    const pair = this.#pairs.get(endpoint);
    if (!pair) return sending;
    const submit = (frame: MaskedBytes): Submission => {
      // What there is of the last reply will not be completed now.
      this.#completeReplies(pair, pair.replies.flush(), UrbStatus.ok);
      const request = { transferType: TransferType.bulk, endpoint, length: frame.bytes.length };
      return this.#log.submit(request, frame, pair.masker, originOf(data));
    };
    const submissions = pair.commands.push(toMaskedBytes(data)).map(submit);
    let status: number = UrbStatus.ok;
    try {
      const sent = await sending;
      if (sent < data.length) status = UrbStatus.ENOENT;
      return sent;
    } catch (error) {
      status = statusOf(error);
      throw error;
    } finally {
      if (status !== UrbStatus.ok) submissions.push(...pair.commands.flush().map(submit));
      for (const submission of submissions) this.#log.complete(submission, status);
    }
  }

  async read(endpoint: number, length: number): Promise<Buffer> {
    const reading = this.#device.read(endpoint, length);
    this.#cancelled.delete(endpoint);
    const pair = this.#pairs.get(endpoint);
    if (!pair) {
      const transferType = TransferType.interrupt;
      return this.#receive(this.#log.submit({ transferType, endpoint, length }), reading);
    }
    pair.reading ??= this.#log.submit({
      transferType: TransferType.bulk,
      endpoint,
      length: MAX_MESSAGE_LENGTH,
    });
    let status: number = UrbStatus.ok;
    try {
      const data = await reading;
      this.#completeReplies(pair, pair.replies.push(toMaskedBytes(data)), UrbStatus.ok);
      status = this.#statusAfter(endpoint);
      return data;
    } catch (error) {
      status = statusOf(error);
      throw error;
    } finally {
      if (status !== UrbStatus.ok) {
        this.#completeReplies(pair, [pair.replies.flush()[0] ?? toMaskedBytes(EMPTY)], status);
      }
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
      // Closing is repeatable, and by then the log may be another opening's.
      if (!this.#closed) this.#log.close();
      this.#closed = true;
    }
  }

  #submitControl(setup: ControlSetup): Submission {
    const endpoint = setup.bmRequestType & DIRECTION_IN;
    const transferType = TransferType.control;
    return this.#log.submit({ transferType, endpoint, length: setup.wLength, setup });
  }

  async #receive(submission: Submission, transfer: Promise<Buffer>): Promise<Buffer> {
    try {
      const data = await transfer;
      this.#log.complete(submission, this.#statusAfter(submission.endpoint), toMaskedBytes(data));
      return data;
    } catch (error) {
      this.#log.complete(submission, statusOf(error));
      throw error;
    }
  }

  #completeReplies(pair: BulkPair, frames: MaskedBytes[], status: number): void {
    for (const frame of frames) {
      const request = { transferType: TransferType.bulk, endpoint: pair.bulkIn };
      const submission =
        pair.reading ?? this.#log.submit({ ...request, length: frame.bytes.length });
      pair.reading = undefined;
      this.#log.complete(submission, status, frame, pair.masker);
    }
  }

  #statusAfter(endpoint: number): number {
    return this.#cancelled.has(endpoint) ? UrbStatus.ENOENT : UrbStatus.ok;
  }
}

function statusOf(error: unknown): number {
  if (hasCode(error, 'READER_REMOVED')) return UrbStatus.ENODEV;
  return UrbStatus.EPIPE;
}
