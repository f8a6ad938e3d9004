/** A client's handles, and its requests on them. Each fills in the fields of its reply. */
import { CONSTANTS } from '../constants';
import type { Handle } from '../handle';
import { Refusal } from '../results';
import { Violation } from './connection';
import { ATTRIBUTE_LENGTH, type FieldsOf } from './messages';
import type { ReaderList } from './reader-list';
import type { ServedSlot } from './served-slot';

/** As in pcscd. */
const MAX_HANDLES = 200;

/** libpcsclite finds a context by its handle, so no two may be alike even among clients. */
let latestId = 0;

interface Held {
  handle: Handle;
  slot: ServedSlot;
}

export class CardRequests {
  readonly #readers: ReaderList;
  readonly #onFailure: (error: unknown) => void;
  readonly #held = new Map<number, Held>();

  constructor(readers: ReaderList, onFailure: (error: unknown) => void) {
    this.#readers = readers;
    this.#onFailure = onFailure;
  }

  async connect(fields: FieldsOf<'connect'>): Promise<void> {
    const [name = ''] = fields.readerName.toString().split('\0', 1);
    const slot = this.#readers.find(name);
    if (!slot) throw new Refusal('UNKNOWN_READER', 'No reader has that name.');
    if (this.#held.size >= MAX_HANDLES)
      throw new Refusal('NO_MEMORY', `A context can have ${MAX_HANDLES} handles.`);
    const card = (latestId = (latestId % 0x7fff_ffff) + 1);
    this.#held.set(card, { handle: slot.open(), slot });
    fields.protocol = await this.#changing(card, (handle) =>
      handle.connect(fields.shareMode, fields.protocols),
    );
    fields.card = card;
    await slot.settled;
  }

  async reconnect(fields: FieldsOf<'reconnect'>): Promise<void> {
    fields.protocol = await this.#changing(fields.card, (handle) =>
      handle.reconnect(fields.shareMode, fields.protocols, fields.initialization),
    );
    await this.#find(fields.card).slot.settled;
  }

  disconnect({ card, disposition }: FieldsOf<'disconnect'>): Promise<void> {
    return this.#changing(card, (handle) =>
      handle.disconnect(disposition).catch((error: unknown) => {
        if (error instanceof Refusal) throw error;
        // A reset that failed is no reason to keep others out.
        this.#onFailure(error);
        return handle.disconnect(CONSTANTS.SCARD_LEAVE_CARD);
      }),
    );
  }

  beginTransaction({ card }: FieldsOf<'beginTransaction'>): Promise<void> {
    return this.#find(card).handle.beginTransaction();
  }

  endTransaction({ card, disposition }: FieldsOf<'endTransaction'>): Promise<void> {
    return this.#changing(card, (handle) => handle.endTransaction(disposition));
  }

  status({ card }: FieldsOf<'status'>): Promise<void> {
    return this.#find(card).handle.status();
  }

  async transmit(fields: FieldsOf<'transmit'>, command: Buffer): Promise<Buffer> {
    const capacity = fields.receiveLength;
    fields.receiveLength = 0;
    const response = await this.#find(fields.card).handle.transmit(command, fields.protocol);
    fields.receiveLength = response.length;
    return fitted(response, capacity);
  }

  async control(fields: FieldsOf<'control'>, input: Buffer): Promise<Buffer> {
    fields.receiveLength = 0;
    const output = await this.#find(fields.card).handle.control(input, fields.code);
    fields.receiveLength = output.length;
    return fitted(output, fields.capacity);
  }

  async getAttrib(fields: FieldsOf<'getAttrib'>): Promise<void> {
    const capacity = fields.length;
    const value = (await this.#slotFor(fields)).attribute(fields.id);
    if (!value) throw new Refusal('UNSUPPORTED_FEATURE', 'There is no such attribute.');
    fields.length = value.length;
    fields.attribute = fitted(value, capacity);
  }

  async setAttrib(fields: FieldsOf<'setAttrib'>): Promise<void> {
    await this.#slotFor(fields);
    throw new Refusal('NOT_TRANSACTED', 'No attribute can be set.');
  }

  /** For a client that has gone: ends what its request is waiting for. */
  stopWaiting(): void {
    for (const { handle } of this.#held.values()) handle.stopWaiting();
  }

  /** All at once, since one handle may wait for another's transaction. */
  async abandon(): Promise<void> {
    const abandoned = [...this.#held.keys()].map((card) =>
      this.#changing(card, (handle) => handle.abandon()).catch(this.#onFailure),
    );
    await Promise.all(abandoned);
  }

  async #slotFor({ card, length }: FieldsOf<'getAttrib'>): Promise<ServedSlot> {
    if (length > ATTRIBUTE_LENGTH)
      throw new Violation(
        `gave an attribute ${length} bytes, and the limit is ${ATTRIBUTE_LENGTH}`,
      );
    const { handle, slot } = this.#find(card);
    await handle.status();
    return slot;
  }

  /** For whatever may connect or disconnect a handle, or reset the card. */
  async #changing<T>(card: number, action: (handle: Handle) => Promise<T>): Promise<T> {
    const { handle, slot } = this.#find(card);
    const heldCard = handle.holdsCard;
    try {
      return await action(handle);
    } finally {
      if (handle.shareMode === undefined) this.#held.delete(card);
      slot.update(handle, heldCard);
    }
  }

  #find(card: number): Held {
    const held = this.#held.get(card);
    if (held) return held;
    throw new Violation('used a card handle that is not its own');
  }
}

function fitted(answer: Buffer, capacity: number): Buffer {
  if (answer.length <= capacity) return answer;
  throw new Refusal('INSUFFICIENT_BUFFER', `The answer has ${answer.length} bytes.`);
}
