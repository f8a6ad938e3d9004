/**
 * Keeps two recordings out of one file. The lock is a Linux abstract socket that is named after the
 * file: the kernel frees it when the process ends, however it ends, and nothing is left on disk.
 */
import type { Stats } from 'node:fs';
import { createServer } from 'node:net';
import { soon } from '../../clock';

/** For where there are no such sockets. */
const held = new Set<string>();

/** Gives what releases the lock, or nothing if another recording has it. */
export async function lockFile({ dev, ino }: Stats): Promise<(() => void) | undefined> {
  const name = `\0usb-ccid/recording/${dev}:${ino}`;
  if (held.has(name)) return undefined;
  held.add(name);
  const server = createServer((socket) => socket.destroy()).unref();
  const release = (): void => {
    held.delete(name);
    server.close();
  };
  if (process.platform !== 'linux') return release;
  let code = 'EADDRINUSE' as string | undefined;
  server.on('error', (error: NodeJS.ErrnoException) => (code = error.code));
  // Exclusive, or a cluster's workers would share the one socket of their primary.
  server.listen({ path: name, exclusive: true });
  if (server.listening) return release;
  // The reason comes on the next tick, which a test runner may have stopped.
  await new Promise<void>((resolve) => soon(resolve));
  // A sandbox that allows no sockets is no reason to refuse a recording.
  if (code !== 'EADDRINUSE') return release;
  release();
  return undefined;
}
