/** The worker thread behind worker-device.ts. */
import { parentPort } from 'node:worker_threads';
import { CcidError, messageOf } from '../errors';
import type { UsbDevice } from './device';
import { openInThisThread } from './libusb';
import type { UsbEntry } from './sysfs';
import { pack, unpack, type WorkerRequest, type WorkerResponse } from './worker-protocol';

const devices = new Map<number, UsbDevice>();

function open(handle: number, entry: UsbEntry): boolean {
  const { device, configuration } = entry.descriptors;
  const descriptors = { device: Buffer.from(device), configuration: Buffer.from(configuration) };
  const opened = openInThisThread({ ...entry, descriptors });
  if (opened) devices.set(handle, opened);
  return opened !== undefined;
}

function perform({ handle, method, args }: WorkerRequest): unknown {
  if (method === 'open') return open(handle, args[0] as UsbEntry);
  const device = devices.get(handle);
  if (!device) throw new CcidError('READER_CLOSED', 'The USB device was closed.');
  if (method === 'close') devices.delete(handle);
  return (device[method] as (...args: unknown[]) => unknown).apply(device, args.map(unpack));
}

async function answer(request: WorkerRequest): Promise<WorkerResponse> {
  try {
    return { id: request.id, result: pack(await perform(request)) };
  } catch (error) {
    const code = error instanceof CcidError ? error.code : 'USB_ERROR';
    return { id: request.id, error: { code, message: messageOf(error) } };
  }
}

parentPort?.on('message', (request: WorkerRequest | 'end') => {
  if (request === 'end') parentPort?.close();
  else void answer(request).then((response) => parentPort?.postMessage(response));
});
