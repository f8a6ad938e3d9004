/** Keeps one read posted on the interrupt pipe, and passes on what the reader reports. */
import { CcidError } from '../errors';
import type { Endpoint } from '../usb/descriptors';
import type { UsbDevice } from '../usb/device';
import { Call } from './call';
import { type Notification, parseNotifications } from './notifications';

export interface InterruptHandler {
  onNotification(notification: Notification): void;
  /** A read failed, so a change may have gone unreported; the reader may even be gone. */
  onPossibleChange(): void;
  /** The pipe is of no use, and the listener has stopped. */
  onGiveUp(): void;
}

/** Failed or meaningless reads in a row before the pipe is given up. */
const MAX_BAD_READS = 8;
const RETRY_PAUSE_MS = 100;

/** Transfers taken without a break, so that a chattering reader cannot starve the event loop. */
const MAX_BURST = 64;

export class InterruptListener {
  readonly #device: UsbDevice;
  readonly #endpoint: Endpoint;
  readonly #call = new Call();
  readonly #done: Promise<void>;

  constructor(device: UsbDevice, endpoint: Endpoint, slotCount: number, handler: InterruptHandler) {
    this.#device = device;
    this.#endpoint = endpoint;
    this.#done = this.#listen(slotCount, handler);
  }

  async close(): Promise<void> {
    this.#call.stop(new CcidError('READER_CLOSED', 'The reader was closed.'));
    this.#device.cancel(this.#endpoint.bEndpointAddress);
    await this.#done;
  }

  async #listen(slotCount: number, handler: InterruptHandler): Promise<void> {
    const { bEndpointAddress, wMaxPacketSize } = this.#endpoint;
    const closed = (): boolean => this.#call.reason !== undefined;
    for (let reads = 1, badReads = 0; !closed(); reads++) {
      // One packet: a longer read would not end after a message that fills its packet.
      const bytes = await this.#device
        .read(bEndpointAddress, wMaxPacketSize || 8)
        .catch(() => undefined);
      if (closed()) return;
      const notifications = bytes ? parseNotifications(bytes, slotCount) : [];
      for (const notification of notifications) handler.onNotification(notification);
      if (!bytes) handler.onPossibleChange();

      badReads = notifications.length > 0 ? 0 : badReads + 1;
      if (badReads >= MAX_BAD_READS) {
        handler.onGiveUp();
        return;
      }
      try {
        if (!bytes || reads % MAX_BURST === 0) await this.#call.pause(RETRY_PAUSE_MS);
        if (!bytes) await this.#device.clearHalt(bEndpointAddress);
      } catch {
        // Either closed meanwhile, or the next read fails as well.
      }
    }
  }
}
