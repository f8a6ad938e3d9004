import type { Reply } from '../../ccid/messages';
import type { MaskedBytes } from '../formats/masked-bytes';
import type { ByteStore } from '../traffic/byte-store';

/** From this length on, a second copy in the store would weigh more than a Buffer does. */
const LONG = 512;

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
  readonly #command: number | MaskedBytes;
  #response?: number | Buffer;

  constructor(
    readonly kind: 'APDU' | 'Secure' | 'Escape',
    readonly packet: number,
    { bytes, mask }: MaskedBytes,
    store: ByteStore,
  ) {
    this.#store = store;
    this.#command = bytes.length < LONG ? store.put(bytes, mask) : { bytes, mask };
  }

  /** The APDU, what identifies a Secure command, or an escape's abData. */
  get command(): MaskedBytes {
    return typeof this.#command === 'number' ? this.#store.get(this.#command) : this.#command;
  }

  get response(): Buffer | undefined {
    return typeof this.#response === 'number'
      ? this.#store.get(this.#response).bytes
      : this.#response;
  }

  answer(response: Buffer): void {
    this.#response = response.length < LONG ? this.#store.put(response) : response;
  }
}
