/**
 * The socket's file. Whoever reaches it can use a card whose PIN has been verified, so it is made in
 * a private folder, and linked to its place only once it has its owner and mode.
 */
import { once } from 'node:events';
import fs from 'node:fs';
import { connect, type Server } from 'node:net';
import { dirname, join } from 'node:path';
import { printable } from '../../bytes';
import { CcidError, messageOf } from '../../errors';

/** `sun_path`, less its NUL. A longer one would be cut without a word. */
const MAX_PATH_LENGTH = 107;

/** What the private folder and the name in it add to the folder's path. */
const PRIVATE_LENGTH = '/.XXXXXX/s'.length;

export function groupIdOf(group: string | number): number {
  if (/^\d{1,9}$/.test(String(group))) return Number(group);
  const id = readGroups()
    .split('\n')
    .map((line) => line.split(':'))
    .find(([name]) => name === group)?.[2];
  if (id) return Number(id);
  throw new CcidError(
    'INVALID_ARGUMENT',
    `/etc/group has no group '${printable(String(group))}'. Create it, or give its number.`,
  );
}

function readGroups(): string {
  return fs.existsSync('/etc/group') ? fs.readFileSync('/etc/group', 'utf8') : '';
}

/** Resolves to what removes the file again. `path` must be absolute. */
export async function listenAt(
  server: Server,
  path: string,
  groupId: number | undefined,
): Promise<() => void> {
  const excess =
    Math.max(Buffer.byteLength(path), Buffer.byteLength(dirname(path)) + PRIVATE_LENGTH) -
    MAX_PATH_LENGTH;
  if (excess > 0) throw refusal(path, `it is ${excess} bytes too long for a socket.`);
  try {
    makeFolder(dirname(path));
    const folder = fs.mkdtempSync(`${dirname(path)}/.`);
    try {
      const made = join(folder, 's');
      // In a cluster, the primary would otherwise listen in our place.
      await once(server.listen({ path: made, exclusive: true }), 'listening');
      if (groupId !== undefined) giveToGroup(made, groupId, path);
      fs.chmodSync(made, groupId === undefined ? 0o600 : 0o660);
      await removeIfStale(path);
      // Unlike a rename, this never replaces a socket that has come since.
      fs.linkSync(made, path);
      const ours = fs.lstatSync(made);
      return () => removeIfSame(path, ours);
    } finally {
      fs.rmSync(folder, { recursive: true, force: true });
    }
  } catch (cause) {
    server.close();
    if (cause instanceof CcidError) throw cause;
    throw refusal(
      path,
      `${messageOf(cause)}. Choose a path in a folder that you can write to.`,
      cause,
    );
  }
}

/** Whatever the umask, since the socket's own mode is to decide who gets in. */
function makeFolder(folder: string): void {
  if (fs.existsSync(folder)) return;
  makeFolder(dirname(folder));
  fs.mkdirSync(folder, { recursive: true, mode: 0o755 });
  fs.chmodSync(folder, 0o755);
}

function giveToGroup(file: string, groupId: number, path: string): void {
  try {
    fs.chownSync(file, -1, groupId);
  } catch (cause) {
    throw refusal(path, `this user is not a member of the group ${groupId}.`, cause);
  }
}

async function removeIfStale(path: string): Promise<void> {
  const found = fs.lstatSync(path, { throwIfNoEntry: false });
  if (!found) return;
  if (!found.isSocket()) throw refusal(path, 'something other than a socket is there.');
  const probe = connect(path);
  const code = await once(probe, 'connect').then(
    () => undefined,
    (error: unknown) => (error as NodeJS.ErrnoException).code,
  );
  probe.destroy();
  if (code === 'EACCES') throw refusal(path, "another user's socket is there.");
  if (code !== 'ECONNREFUSED' && code !== 'ENOENT')
    throw refusal(
      path,
      'pcscd or another server is listening there. Stop it, or choose another path.',
    );
  removeIfSame(path, found);
}

function removeIfSame(path: string, { dev, ino }: fs.Stats): void {
  const found = fs.lstatSync(path, { throwIfNoEntry: false });
  if (found?.dev === dev && found.ino === ino) fs.rmSync(path, { force: true });
}

function refusal(path: string, reason: string, cause?: unknown): CcidError {
  return new CcidError('FILE_ERROR', printable(`Cannot serve PC/SC at ${path}: ${reason}`), {
    cause,
  });
}
