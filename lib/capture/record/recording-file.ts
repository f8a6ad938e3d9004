/** The file under a recording. Writes are synchronous, so that a kill loses nothing that is done. */
import {
  closeSync,
  constants,
  existsSync,
  fchmodSync,
  fstatSync,
  ftruncateSync,
  openSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
import { printable } from '../../bytes';
import { nextTick } from '../../clock';
import { CcidError, messageOf } from '../../errors';
import { lockFile } from './file-lock';

const OWNER_ONLY = 0o600;

export class RecordingFile {
  readonly #path: string;
  readonly #onError: (error: CcidError) => void;
  #existed = true;
  #fd?: number;
  #unlock?: () => void;
  /** How much is written; absent until the first write. */
  #length?: number;
  #abandoned = false;

  constructor(path: string, onError: (error: CcidError) => void) {
    this.#path = path;
    this.#onError = onError;
  }

  get isOpen(): boolean {
    return this.#fd !== undefined;
  }

  /** Makes sure that the file can be written, but leaves what is in it until the first write. */
  async create(): Promise<void> {
    this.#existed = existsSync(this.#path);
    await this.#open(constants.O_CREAT);
  }

  /** Opens it again to add to it, if it is `path` and still as it was left. Tells whether it is. */
  async resume(path: string): Promise<boolean> {
    if (path !== this.#path || this.#length === undefined) return false;
    if (!existsSync(path) || statSync(path).size !== this.#length) return false;
    // What followed a gap could not be replayed.
    if (!this.#abandoned) await this.#open(constants.O_APPEND);
    return true;
  }

  /** Never throws: the first failure is reported, and ends the recording. */
  append(bytes: Buffer): void {
    const fd = this.#fd;
    if (fd === undefined) return;
    try {
      if (this.#length === undefined && fstatSync(fd).isFile()) {
        fchmodSync(fd, OWNER_ONLY);
        ftruncateSync(fd);
      }
      this.#length ??= 0;
      for (let at = 0; at < bytes.length;) at += writeSync(fd, bytes, at);
      this.#length += bytes.length;
    } catch (cause) {
      this.abandon(cause);
    }
  }

  /** Ends the recording at its last whole transfer, and reports why. */
  abandon(cause: unknown): void {
    if (this.#fd === undefined) return;
    this.#abandoned = true;
    try {
      if (this.#length !== undefined) ftruncateSync(this.#fd, this.#length);
    } catch {
      // A device or a pipe has no length; readers cope with half a block anyway.
    }
    this.close();
    const message =
      `The recording to ${this.#path} has stopped: ${messageOf(cause)}. ` +
      'The file holds the transfers up to here, and the reader carries on.';
    // Out of the transfer's way: a listener that throws must not fail a command.
    nextTick(() => this.#onError(new CcidError('FILE_ERROR', printable(message), { cause })));
  }

  close(): void {
    if (this.#fd === undefined) return;
    const fd = this.#fd;
    this.#fd = undefined;
    try {
      closeSync(fd);
      if (this.#length === undefined && !this.#existed) rmSync(this.#path, { force: true });
    } catch (cause) {
      const message = printable(`The recording may be incomplete: ${messageOf(cause)}`);
      nextTick(() => this.#onError(new CcidError('FILE_ERROR', message, { cause })));
    } finally {
      this.#unlock?.();
    }
  }

  async #open(flags: number): Promise<void> {
    const fd = (this.#fd = open(this.#path, flags));
    const stats = fstatSync(fd);
    // Any number can write to /dev/null.
    if (stats.isCharacterDevice() || (this.#unlock = await lockFile(stats))) return;
    this.#fd = undefined;
    closeSync(fd);
    throw new CcidError(
      'FILE_ERROR',
      `Another reader is being recorded to ${printable(this.#path)}, in this process or another. Give each its own file.`,
    );
  }
}

function open(path: string, flags: number): number {
  try {
    return openSync(path, constants.O_WRONLY | flags, OWNER_ONLY);
  } catch (cause) {
    const reason = printable(messageOf(cause));
    throw new CcidError('FILE_ERROR', `Cannot create the recording: ${reason}`, { cause });
  }
}
