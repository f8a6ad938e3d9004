import type { ClassDescriptor } from '../ccid/descriptor';

/** One slot of a reader. Pass it to `openReader` to open just that one. */
export interface ReaderInfo {
  /** Maker and model, safe to print. */
  name: string;
  /** The USB vendor id. */
  vendorId: number;
  /** The USB product id. */
  productId: number;
  /** The device's serial number, as it gives it: not safe to print. */
  serial?: string;
  /** The USB port, such as `1-2.4`. Absent for a simulated or replayed device. */
  path?: string;
  /** The device file, such as `/dev/bus/usb/001/004`. Absent like `path`. */
  deviceNode?: string;
  /** The slot's number, counted from 0 across all of the device's CCID interfaces. */
  slot: number;
  /** The USB interface that the slot belongs to. */
  interfaceNumber: number;
  /** That interface's class descriptor. */
  descriptor: ClassDescriptor;
  /** Why the driver cannot open it, if it cannot. */
  unsupported?: string;
}
