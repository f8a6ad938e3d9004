/** An IN endpoint: what the device has to say, cut into packets as a host controller would see it. */
import { EMPTY } from '../../bytes';
import { CcidError } from '../../errors';

/** A host that writes and never reads loses replies, so that memory stays bounded. */
const MAX_BACKLOG = 16_384;

interface Read {
  length: number;
  resolve: (data: Buffer) => void;
  reject: (error: unknown) => void;
}

export function stalled(): CcidError {
  return new CcidError('USB_ERROR', 'The simulated reader stalled the transfer');
}

export class InEndpoint {
  readonly #packetSize: number;
  /** Each buffer ends in a short packet, of no bytes if need be. */
  #backlog: (Buffer | { error: unknown })[] = [];
  #read?: Read;
  #halted = false;

  constructor(packetSize: number) {
    this.#packetSize = packetSize;
  }

  /** Whether the host has fetched everything. */
  get drained(): boolean {
    return this.#backlog.length === 0;
  }

  send(data: Buffer): void {
    if (this.#backlog.length < MAX_BACKLOG) this.#backlog.push(data);
    this.#serve();
  }

  /** Makes a read reject, in its turn. */
  sendError(error: unknown): void {
    if (this.#backlog.length < MAX_BACKLOG) this.#backlog.push({ error });
    this.#serve();
  }

  read(length: number): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      if (this.#read)
        throw new CcidError('USB_ERROR', 'The endpoint already has a transfer pending');
      this.#read = { length, resolve, reject };
      this.#serve();
    });
  }

  cancel(): void {
    this.#takeRead()?.resolve(EMPTY);
  }

  halt(): void {
    this.#halted = true;
    this.#serve();
  }

  clearHalt(): void {
    this.#halted = false;
  }

  discard(): void {
    this.#backlog = [];
  }

  /** Forgets everything, as a loss of power does. */
  disconnect(error: CcidError): void {
    this.discard();
    this.clearHalt();
    this.#takeRead()?.reject(error);
  }

  #takeRead(): Read | undefined {
    const read = this.#read;
    this.#read = undefined;
    return read;
  }

  #serve(): void {
    const read = this.#halted || !this.drained ? this.#takeRead() : undefined;
    if (!read) return;
    const next = this.#halted ? { error: stalled() } : (this.#backlog.shift() ?? EMPTY);
    if ('error' in next) read.reject(next.error);
    else this.#transfer(next, read);
  }

  #transfer(data: Buffer, { length, resolve, reject }: Read): void {
    const wholePackets = length % this.#packetSize === 0;
    if (data.length < length || (data.length === length && !wholePackets)) {
      resolve(data);
    } else if (wholePackets) {
      this.#backlog.unshift(data.subarray(length));
      resolve(data.subarray(0, length));
    } else {
      // The packet that does not fit is lost with those before it.
      const consumed = Math.ceil(length / this.#packetSize) * this.#packetSize;
      if (data.length >= consumed) this.#backlog.unshift(data.subarray(consumed));
      const cause = `a read of ${length} bytes ended inside a packet of up to ${this.#packetSize}`;
      reject(new CcidError('USB_ERROR', `USB overflow: ${cause}`));
    }
  }
}
