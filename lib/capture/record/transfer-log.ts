/** Writes transfers to a recording, each as a submission and a completion, less their secrets. */
import { EMPTY } from '../../bytes';
import type { Origin } from '../../ccid/origin';
import { now } from '../../clock';
import { DIRECTION_IN } from '../../usb/descriptors';
import { type MaskedBytes, toMaskedBytes, secretRanges } from '../formats/masked-bytes';
import { encodeFileHeader, encodePacket } from '../formats/pcapng';
import { type Urb, UrbStatus } from '../formats/urb';
import { erase, type Masker } from '../masking/masker';
import type { RecordingFile } from './recording-file';

export type Submission = Pick<Urb, 'id' | 'transferType' | 'endpoint' | 'length' | 'setup'>;

/** A device has no address behind the seam, so every recording uses this one. */
const ADDRESS = { bus: 1, address: 2 };

const NO_DATA = toMaskedBytes(EMPTY);

/** No method throws, so that recording never disturbs the card. */
export class TransferLog {
  readonly #file: RecordingFile;
  /** Packets wait here for the end of a masked response, which shows where its status word is. */
  #held: (() => Buffer)[] = [encodeFileHeader];
  readonly #unsettled = new Set<Masker>();
  /** When the process started, by the calendar. */
  readonly #startedAt = Date.now() - now();
  #nextId = 1;

  constructor(file: RecordingFile) {
    this.#file = file;
  }

  submit(
    request: Omit<Submission, 'id'>,
    data = NO_DATA,
    masker?: Masker,
    origin?: Origin,
  ): Submission {
    const submission = { id: this.#nextId++, ...request };
    this.#add(
      { ...submission, completion: false, status: UrbStatus.EINPROGRESS },
      data,
      masker,
      origin,
    );
    return submission;
  }

  complete(submission: Submission, status: number, data = NO_DATA, masker?: Masker): void {
    const sent = status === UrbStatus.ok ? submission.length : 0;
    const length = submission.endpoint & DIRECTION_IN ? data.bytes.length : sent;
    this.#add({ ...submission, setup: undefined, completion: true, status, length }, data, masker);
  }

  close(): void {
    if (this.#unsettled.size > 0) this.#flush();
    this.#unsettled.clear();
    this.#file.close();
  }

  #add(
    urb: Omit<Urb, 'bus' | 'address' | 'data'>,
    data: MaskedBytes,
    masker?: Masker,
    origin?: Origin,
  ): void {
    const time = Math.round(1000 * (this.#startedAt + now()));
    try {
      const direction = urb.completion ? 'reply' : 'command';
      const dissected = data.bytes.length > 0 ? masker?.follow(data, direction) : undefined;
      this.#held.push(() =>
        encodePacket({ ...urb, ...ADDRESS, data: erase(data, dissected) }, time, {
          erased: secretRanges(data),
          origin,
        }),
      );
      if (masker) this.#unsettled[masker.unsettled ? 'add' : 'delete'](masker);
      if (this.#unsettled.size === 0) this.#flush();
    } catch (error) {
      // The caller's hook threw, so nothing says any more what is safe to write.
      this.#flush();
      this.#file.abandon(error);
    }
  }

  #flush(): void {
    for (const encode of this.#held) this.#file.append(encode());
    this.#held = [];
  }
}
