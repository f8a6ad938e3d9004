/** A USB/IP server, through which a Linux kernel sees a simulated reader as a real device. */
import { once } from 'node:events';
import type * as Net from 'node:net';
import { checkInteger, checkOptions } from '../../arguments';
import { printable } from '../../bytes';
import { checkSocketsWork } from '../../clock';
import { CcidError, messageOf } from '../../errors';
import type { UsbDevice } from '../../usb/device';
import { Connection } from './connection';
import { busIdOf, encodeDevice } from './messages';

/** Where {@link serveUsbIp} listens. */
export interface UsbIpOptions {
  /** 127.0.0.1 unless given. USB/IP has no authentication: whoever can connect has the devices. */
  host?: string | undefined;
  /** 3240 unless given; 0 picks a free one. */
  port?: number | undefined;
}

/** A running USB/IP server. */
export interface UsbIpServer {
  /** The address that it listens on. */
  readonly host: string;
  /** The port that it listens on. */
  readonly port: number;
  /** What `usbip attach -b` takes for each device, in order: `1-1`, `1-2` and so on. */
  readonly busIds: string[];
  /** Drops every client, which its kernel sees as an unplugging, and stops listening. Repeatable. */
  close(): Promise<void>;
  /** The same as `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

const USBIP_PORT = 3240;

/** The addresses of one USB bus, less the root hub's. */
const MAX_DEVICES = 126;
const MAX_CONNECTIONS = 2 * MAX_DEVICES;

function checkDevices(devices: readonly (Partial<UsbDevice> | undefined)[]): void {
  checkInteger('The number of devices', devices.length, 1, MAX_DEVICES);
  for (const [index, device] of devices.entries()) {
    if (!device?.descriptors) {
      throw new CcidError('INVALID_ARGUMENT', 'serveUsbIp takes devices such as simulate() makes');
    }
    // Broken descriptors fail here, and not when a client asks.
    encodeDevice(device.descriptors, index);
  }
}

/** Exports devices by USB/IP. Each can be attached by one client at a time, any number of times. */
export async function serveUsbIp(
  devices: UsbDevice | UsbDevice[],
  options: UsbIpOptions = {},
): Promise<UsbIpServer> {
  checkOptions('serveUsbIp', options, ['host', 'port']);
  const { host = '127.0.0.1', port = USBIP_PORT } = options;
  const exported = [devices].flat();
  checkDevices(exported);
  checkSocketsWork();
  checkInteger('port', port, 0, 0xffff);
  // Node would take an empty host to mean every address.
  if (typeof host !== 'string' || host === '') {
    throw new CcidError('INVALID_ARGUMENT', 'host must be an address or a name');
  }

  const clients = new Map<Net.Socket, Promise<unknown>>();
  const { createServer } = require('node:net') as typeof Net;
  const server = createServer({ noDelay: true, keepAlive: true }, (socket) => {
    const gone = new Promise((resolve) => socket.once('close', resolve));
    const served = new Connection(socket, exported).serve().catch(() => socket.destroy());
    clients.set(
      socket,
      Promise.all([served, gone]).then(() => clients.delete(socket)),
    );
  });
  server.maxConnections = MAX_CONNECTIONS;
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    const reason = printable(`${host} port ${port}: ${messageOf(cause)}`);
    throw new CcidError(
      'INVALID_ARGUMENT',
      `Cannot serve USB/IP on ${reason}. Choose another host or port`,
      { cause },
    );
  }

  const bound = server.address() as Net.AddressInfo;
  async function close(): Promise<void> {
    const stopped = new Promise((resolve) => server.close(resolve));
    for (const socket of clients.keys()) socket.destroy();
    await Promise.all([stopped, ...clients.values()]);
  }
  const busIds = exported.map((_, index) => busIdOf(index));
  return { host: bound.address, port: bound.port, busIds, close, [Symbol.asyncDispose]: close };
}
