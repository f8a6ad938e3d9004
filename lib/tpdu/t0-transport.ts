/** T=0 at TPDU and short APDU level, where long commands have to be taken apart. */
import type { Call } from '../ccid/call';
import { CcidError } from '../errors';
import { isExtended } from '../iso7816/apdu';
import { toShortApdus, toTpdu } from '../iso7816/t0';
import { ApduTransport } from './apdu-transport';
import type { TransportSlot, PinCommand, Transport } from './transport';

export class T0Transport implements Transport {
  readonly #slot: TransportSlot;
  /** A TPDU travels just as a short APDU does. */
  readonly #reader: ApduTransport;
  /** The card holds the start of a command whose ENVELOPEs broke off. */
  #holdsFragment = false;

  constructor(slot: TransportSlot, timeoutMs: number) {
    this.#slot = slot;
    this.#reader = new ApduTransport(slot, timeoutMs);
  }

  transmit(bytes: Buffer, call: Call): Promise<Buffer> {
    if (isExtended(bytes) || this.#holdsFragment) {
      return this.#sendAll(toShortApdus(bytes, this.#slot.profile.maxPayload), call);
    }
    return this.#send(bytes, call);
  }

  secure(command: PinCommand, call: Call): Promise<Buffer> {
    return this.#reader.secure(command, call);
  }

  #send(command: Buffer, call: Call): Promise<Buffer> {
    return this.#reader.transmit(
      this.#slot.profile.level === 'tpdu' ? toTpdu(command) : command,
      call,
    );
  }

  async #sendAll([first, ...rest]: [Buffer, ...Buffer[]], call: Call): Promise<Buffer> {
    if (this.#holdsFragment && rest.length > 0) {
      throw new CcidError(
        'PROTOCOL_ERROR',
        'The card may join this command to the last one, whose ENVELOPEs broke off. Send a short command first, or reset the card.',
      );
    }
    this.#holdsFragment ||= rest.length > 0;
    let response = await this.#send(first, call);
    for (const envelope of rest) {
      if (response.toString('hex') !== '9000') break;
      response = await this.#send(envelope, call);
    }
    this.#holdsFragment = false;
    return response;
  }
}
