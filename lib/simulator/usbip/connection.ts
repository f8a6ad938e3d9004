/** One USB/IP client, from its first request to its last URB. */
import type { Socket } from 'node:net';
import { EMPTY } from '../../bytes';
import { soon } from '../../clock';
import { hasCode } from '../../errors';
import type { UsbDevice } from '../../usb/device';
import { SimulatedReader } from '../device';
import { Attachment } from './attachment';
import {
  BUS_ID_LENGTH,
  busIdOf,
  encodeDevice,
  encodeDeviceList,
  encodeOperationReply,
  Operation,
  OPERATION_LENGTH,
  OperationStatus,
  parseBusId,
  parseOperation,
  parseUrb,
  URB_LENGTH,
  UrbCommand,
  VERSION,
} from './messages';

/** Twice the longest CCID message. */
const MAX_TRANSFER_LENGTH = 128 * 1024;
const MAX_ENDPOINT = 15;

/** How long a client may stay connected without importing a device. */
const HANDSHAKE_MS = 10_000;

export class Connection {
  readonly #socket: Socket;
  readonly #chunks: AsyncIterator<Buffer, undefined>;
  readonly #devices: readonly UsbDevice[];
  #unread: Buffer = EMPTY;

  constructor(socket: Socket, devices: readonly UsbDevice[]) {
    this.#socket = socket;
    this.#chunks = socket[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>;
    this.#devices = devices;
  }

  /** Resolves when the client has gone and its device is free. A client that talks nonsense is dropped. */
  async serve(): Promise<void> {
    const socket = this.#socket;
    socket.on('error', () => socket.destroy());
    socket.setTimeout(HANDSHAKE_MS, () => socket.destroy());
    const head = await this.#take(OPERATION_LENGTH);
    const { version, code } = head ? parseOperation(head) : {};
    if (version === VERSION && code === Operation.REQ_DEVLIST) this.#list();
    if (version === VERSION && code === Operation.REQ_IMPORT) await this.#import();
    socket.destroySoon();
  }

  #list(): void {
    const present = this.#devices.flatMap((device, index) =>
      device instanceof SimulatedReader && !device.plugged
        ? []
        : { descriptors: device.descriptors, index },
    );
    this.#send(
      encodeOperationReply(Operation.REQ_DEVLIST, OperationStatus.ok, encodeDeviceList(present)),
    );
  }

  async #import(): Promise<void> {
    const field = await this.#take(BUS_ID_LENGTH);
    const index = this.#devices.findIndex((_, i) => field && busIdOf(i) === parseBusId(field));
    const device = this.#devices[index];
    const answer = (status: number, body?: Buffer): void =>
      this.#send(encodeOperationReply(Operation.REQ_IMPORT, status, body));
    if (!device) {
      answer(OperationStatus.noDevice);
      return;
    }

    const attachment = new Attachment(device, {
      send: (bytes) => this.#send(bytes),
      drop: () => this.#socket.destroy(),
    });
    const status = await attachment.open().then(() => OperationStatus.ok, statusOf);
    if (status === OperationStatus.ok) {
      answer(status, encodeDevice(device.descriptors, index));
      this.#socket.setTimeout(0);
      while (await this.#relay(attachment)) await this.#drained();
      this.#socket.destroy();
    } else {
      answer(status);
    }
    await attachment.close();
  }

  /** Passes one command on; false if there is none, or it is malformed. */
  async #relay(attachment: Attachment): Promise<boolean> {
    const bytes = await this.#take(URB_LENGTH);
    if (!bytes) return false;
    const urb = parseUrb(bytes);
    if (urb.command === UrbCommand.UNLINK) {
      attachment.unlink(urb.seqnum, urb.argument);
      return true;
    }
    const isochronous = urb.numberOfPackets > 0;
    if (urb.command !== UrbCommand.SUBMIT || isochronous || urb.direction > 1) return false;
    if (urb.ep > MAX_ENDPOINT || urb.transferLength > MAX_TRANSFER_LENGTH) return false;
    const data = await this.#take(urb.direction ? 0 : urb.transferLength);
    if (data) attachment.submit(urb, data);
    return data !== undefined;
  }

  /** The next bytes from the client, or undefined once it has gone. */
  async #take(length: number): Promise<Buffer | undefined> {
    while (this.#unread.length < length) {
      const { value } = await this.#chunks.next().catch(() => ({ value: undefined }));
      if (!value) return undefined;
      this.#unread = this.#unread.length === 0 ? value : Buffer.concat([this.#unread, value]);
    }
    if (this.#socket.destroyed) return undefined;
    const bytes = this.#unread.subarray(0, length);
    this.#unread = this.#unread.subarray(length);
    return bytes;
  }

  #send(bytes: Buffer): void {
    const socket = this.#socket;
    if (!socket.writable) return;
    // A write's completion and the reply that it causes leave in one segment.
    if (!socket.writableCorked) {
      socket.cork();
      soon(() => socket.uncork());
    }
    socket.write(bytes);
  }

  /** A client that does not read is not read either. */
  async #drained(): Promise<void> {
    const socket = this.#socket;
    if (!socket.writableNeedDrain) return;
    await new Promise<void>((resolve) => {
      const done = (): void => {
        socket.off('drain', done).off('close', done);
        resolve();
      };
      socket.on('drain', done).on('close', done);
    });
  }
}

function statusOf(error: unknown): number {
  if (hasCode(error, 'READER_BUSY')) return OperationStatus.busy;
  return hasCode(error, 'READER_REMOVED') ? OperationStatus.noDevice : OperationStatus.deviceError;
}
