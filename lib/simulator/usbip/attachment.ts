/** An imported device: the kernel's URBs, run one at a time on each endpoint. */
import { EMPTY } from '../../bytes';
import { hasCode } from '../../errors';
import { DIRECTION_IN } from '../../usb/descriptors';
import type { UsbDevice } from '../../usb/device';
import { SimulatedReader } from '../device';
import { control } from './control';
import {
  encodeUrbReply,
  interfacesOf,
  URB_SHORT_NOT_OK,
  UrbCommand,
  type UrbHeader,
  UrbStatus,
} from './messages';

/** On one endpoint: more than any CCID driver keeps in flight. */
const MAX_PENDING_URBS = 64;

interface Urb extends UrbHeader {
  data: Buffer;
  /** The seqnum of the unlink that waits for this transfer to end. */
  unlinkedBy?: number;
}

interface Completion {
  status: number;
  length: number;
  data: Buffer;
}

/** The connection, as far as an attachment needs it. */
export interface Peer {
  send: (bytes: Buffer) => void;
  drop: () => void;
}

function addressOf({ ep, direction }: UrbHeader): number {
  return ep !== 0 && direction ? ep | DIRECTION_IN : ep;
}

export class Attachment {
  readonly #device: UsbDevice;
  readonly #peer: Peer;
  readonly #claimed: number[] = [];
  /** By endpoint address. The first URB of each queue is with the device. */
  readonly #queues = new Map<number, Urb[]>();
  readonly #workers = new Set<Promise<void>>();

  constructor(device: UsbDevice, peer: Peer) {
    this.#device = device;
    this.#peer = peer;
  }

  async open(): Promise<void> {
    for (const { bInterfaceNumber } of interfacesOf(this.#device.descriptors)) {
      await this.#device.claim(bInterfaceNumber);
      this.#claimed.push(bInterfaceNumber);
    }
    // With no transfer pending, nothing else would tell the kernel.
    if (this.#device instanceof SimulatedReader) this.#device.on('unplug', this.#peer.drop);
  }

  submit(header: UrbHeader, data: Buffer): void {
    const address = addressOf(header);
    const queue = this.#queues.get(address);
    if ((queue?.length ?? 0) >= MAX_PENDING_URBS) {
      this.#peer.drop();
    } else if (queue) {
      queue.push({ ...header, data });
    } else {
      const worker = this.#work(address, [{ ...header, data }]);
      this.#workers.add(worker);
      void worker.then(() => this.#workers.delete(worker));
    }
  }

  unlink(seqnum: number, target: number): void {
    for (const [address, queue] of this.#queues) {
      const position = queue.findIndex(
        (urb) => urb.seqnum === target && urb.unlinkedBy === undefined,
      );
      const urb = queue[position];
      if (!urb) continue;
      if (position > 0) {
        queue.splice(position, 1);
        this.#answerUnlink(seqnum, UrbStatus.unlinked);
      } else {
        urb.unlinkedBy = seqnum;
        if (address !== 0) this.#device.cancel(address);
      }
      return;
    }
    this.#answerUnlink(seqnum, UrbStatus.ok);
  }

  /** Leaves the device ready for the next import. Never rejects. */
  async close(): Promise<void> {
    const device = this.#device;
    for (const [address, queue] of this.#queues) {
      queue.splice(1);
      if (address !== 0) device.cancel(address);
    }
    await Promise.all(this.#workers);
    const claimed = this.#claimed.splice(0);
    await Promise.allSettled(claimed.map((number) => device.release(number)));
    if (
      device instanceof SimulatedReader &&
      claimed.length === interfacesOf(device.descriptors).length
    ) {
      device.off('unplug', this.#peer.drop);
      // A PIN prompt that nobody waits for would keep the process alive.
      await device.close();
    }
  }

  async #work(address: number, queue: Urb[]): Promise<void> {
    this.#queues.set(address, queue);
    for (let urb = queue[0]; urb; urb = queue[0]) {
      const completion = await this.#transfer(address, urb).catch((error: unknown) =>
        this.#failed(error),
      );
      queue.shift();
      this.#complete(urb, completion);
    }
    this.#queues.delete(address);
  }

  async #transfer(address: number, urb: Urb): Promise<Completion> {
    const device = this.#device;
    if (address !== 0 && !urb.direction) {
      return { status: UrbStatus.ok, length: await device.write(address, urb.data), data: EMPTY };
    }
    const read = await (address === 0
      ? control(device, urb.setup)
      : device.read(address, urb.transferLength));
    const data = urb.direction ? read.subarray(0, urb.transferLength) : EMPTY;
    const tooShort = urb.argument & URB_SHORT_NOT_OK && data.length < urb.transferLength;
    return { status: tooShort ? UrbStatus.short : UrbStatus.ok, length: data.length, data };
  }

  #failed(error: unknown): Completion {
    if (hasCode(error, 'READER_REMOVED')) this.#peer.drop();
    const status = hasCode(error, 'USB_ERROR') ? UrbStatus.stall : UrbStatus.protocol;
    return { status, length: 0, data: EMPTY };
  }

  /** An unlink that comes too late must not lose the data, so the URB then completes as usual. */
  #complete({ seqnum, unlinkedBy }: Urb, { status, length, data }: Completion): void {
    const cancelled = unlinkedBy !== undefined && length === 0;
    if (!cancelled)
      this.#peer.send(encodeUrbReply(UrbCommand.RET_SUBMIT, seqnum, status, length, data));
    if (unlinkedBy !== undefined)
      this.#answerUnlink(unlinkedBy, cancelled ? UrbStatus.unlinked : UrbStatus.ok);
  }

  #answerUnlink(seqnum: number, status: number): void {
    this.#peer.send(encodeUrbReply(UrbCommand.RET_UNLINK, seqnum, status));
  }
}
