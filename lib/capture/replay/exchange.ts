import type { Reply } from '../../ccid/messages';
import type { MaskedBytes } from '../formats/masked-bytes';
import type { ByteStore } from './byte-store';

/** A command and its outcome. With neither a response nor a failure, it went unanswered. */
export class Exchange {
  failure?: Pick<Reply, 'bStatus' | 'bError'>;
  /** Our driver's caller gave up on it, by a time limit or a signal. */
  abandoned = false;
  /** What came next for this card, other than escapes and polls. */
  followedBy?: 'exchange' | 'power-on';
  /** In microseconds. */
  duration = 0;
  /** Of the card that got it. */
  atr?: Buffer;
  protocol?: number;
  /** The driver sent it on its own account, so no application is held to it. */
  byDriver = false;
  /** It travelled in T=1 blocks. */
  framed = false;

  readonly #store: ByteStore;
  readonly #command: number;
  #response?: number;

  constructor(
    readonly kind: 'APDU' | 'Secure' | 'Escape',
    readonly packet: number,
    { bytes, mask }: MaskedBytes,
    store: ByteStore,
  ) {
    this.#store = store;
    this.#command = store.put(bytes, mask);
  }

  /** The APDU, what identifies a Secure command, or an escape's abData. */
  get command(): MaskedBytes {
    return this.#store.get(this.#command);
  }

  get response(): Buffer | undefined {
    return this.#response === undefined ? undefined : this.#store.get(this.#response).bytes;
  }

  answer(response: Buffer): void {
    this.#response = this.#store.put(response);
  }
}
