/** The one seam. libusb, the simulator, the recorder and the replayer all stand behind it. */

/** What a device says about itself when it enumerates. */
export interface UsbDescriptors {
  /** The 18 bytes of the device descriptor. */
  readonly device: Buffer;
  /** The active configuration's descriptor with all that follows it: wTotalLength bytes. */
  readonly configuration: Buffer;
  /** The string that iManufacturer points to. */
  readonly manufacturer?: string;
  /** The string that iProduct points to. */
  readonly product?: string;
  /** The string that iSerialNumber points to. */
  readonly serial?: string;
}

/** The setup packet of a control transfer. */
export interface ControlSetup {
  /** Direction, type and recipient. */
  readonly bmRequestType: number;
  /** The request's number. */
  readonly bRequest: number;
  /** The request's argument. */
  readonly wValue: number;
  /** The interface or endpoint that is meant. */
  readonly wIndex: number;
  /** The most bytes to read; 0 for a request to the device, since CCID sends no data that way. */
  readonly wLength: number;
}

/**
 * A USB device, as much of it as a CCID driver needs.
 *
 * - Methods reject and never throw. `READER_REMOVED` means that the device has left, and ends every
 *   pending transfer; `USB_ERROR` is a stall or another fault that the device may survive. Any
 *   other error goes to the driver's caller as it is.
 * - An endpoint has at most one transfer pending. A read may be posted before the write that it
 *   answers has finished.
 * - Bulk and interrupt transfers never time out: the driver keeps the time, and calls `cancel`.
 * - Neither side changes a buffer after handing it over.
 */
export interface UsbDevice {
  /** The device's descriptors and strings. */
  readonly descriptors: UsbDescriptors;
  /** Takes an interface for this process. Rejects with `READER_BUSY` if someone else has it. */
  claim(interfaceNumber: number): Promise<void>;
  /** Gives an interface back. None of its transfers is pending. */
  release(interfaceNumber: number): Promise<void>;
  /** Runs a control transfer, which ends by itself in a second or so; resolves to the data read. */
  control(setup: ControlSetup): Promise<Buffer>;
  /** Runs a bulk OUT transfer; resolves to the number of bytes sent, fewer only if cancelled. */
  write(endpoint: number, data: Buffer): Promise<number>;
  /** Runs a bulk or interrupt IN transfer, which ends at a short packet or at `length` bytes. */
  read(endpoint: number, length: number): Promise<Buffer>;
  /** Makes the endpoint's pending transfer, if any, resolve soon with what it has moved so far. */
  cancel(endpoint: number): void;
  /** Clears a stall and resets the data toggle. */
  clearHalt(endpoint: number): Promise<void>;
  /** Cancels all transfers, releases all interfaces and frees every handle. Repeatable. */
  close(): Promise<void>;
}
