/** What passes between a thread and the worker that holds a device for it. */
import type { ErrorCode } from '../errors';
import type { UsbDevice } from './device';

export type Method = 'open' | Exclude<keyof UsbDevice, 'descriptors'>;

export interface WorkerRequest {
  id: number;
  /** Names the device: the id of the request that opened it. */
  handle: number;
  method: Method;
  args: unknown[];
}

export interface WorkerResponse {
  id: number;
  result?: unknown;
  error?: { code: ErrorCode; message: string };
}

/** A small Buffer is a view of a shared pool, all of which would be cloned. */
export function pack(value: unknown): unknown {
  return Buffer.isBuffer(value) ? new Uint8Array(value) : value;
}

/** A Buffer arrives as a plain Uint8Array. */
export function unpack(value: unknown): unknown {
  return value instanceof Uint8Array
    ? Buffer.from(value.buffer, value.byteOffset, value.length)
    : value;
}
