// Owns the reader: waits for it, asks for the PIN on its pad, and signs.
import { setTimeout as delay } from 'node:timers/promises';
import { CcidError, watchReaders } from 'usb-ccid';
import * as piv from './piv.js';

const WAIT_MS = 30_000;

const FAILURES = {
  CARD_REMOVED: 'card-pulled',
  READER_REMOVED: 'reader-unplugged',
  READER_CLOSED: 'aborted',
  ABORTED: 'aborted',
  TIMEOUT: 'not-ready',
};

export class Signer {
  #watcher;
  #isClosed = false;
  #latest = Promise.resolve();

  /** Takes the options of `watchReaders`, such as `devices` in a test. */
  constructor(options) {
    this.#watcher = watchReaders({ slot: 0, ...options });
    this.#watcher.on('readerError', (error) => console.error(error.message));
  }

  /** Resolves to `{ status: 'signed', signature, certificate }`, or to the status that says why not. */
  sign(message, signal) {
    // In turns, since each ends with a reset, after which the next has to connect anew.
    return (this.#latest = this.#latest.then(() => this.#sign(message, signal)));
  }

  /** Ends a prompt that is open, and powers the card off. */
  close() {
    this.#isClosed = true;
    return this.#watcher.close();
  }

  async #sign(message, signal) {
    try {
      const card = await this.#waitForCard(signal);
      // Nobody else's command may come between the PIN and the signature.
      return await card.transaction((tx) => signAfterPin(tx, message, signal), { signal });
    } catch (error) {
      return { status: FAILURES[error.code] ?? 'failed', message: error.message };
    }
  }

  async #waitForCard(signal) {
    const deadline = performance.now() + WAIT_MS;
    while (this.#watcher.readers.length === 0) {
      if (signal?.aborted || this.#isClosed) throw new CcidError('ABORTED', 'Nobody is waiting.');
      if (performance.now() > deadline) throw new CcidError('TIMEOUT', 'No reader is plugged in.');
      await delay(50);
    }
    return this.#watcher.readers[0].waitForCard({ signal, timeoutMs: WAIT_MS });
  }
}

async function signAfterPin(card, message, signal) {
  await piv.select(card);
  const certificate = await piv.readCertificate(card);
  try {
    const { status, triesLeft } = await card.verifyPin({ format: 'piv', reference: 0x80, signal });
    if (status !== 'ok') return { status: `pin-${status}`, triesLeft };
    const signature = await piv.sign(card, certificate, message);
    return {
      status: 'signed',
      signature: signature.toString('base64'),
      certificate: `${certificate}`,
    };
  } finally {
    // A reset makes any card forget the PIN. One that has been pulled has forgotten it.
    await card.reset().catch(() => {});
  }
}
