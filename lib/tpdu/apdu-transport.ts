/** For readers that run the protocol themselves: CCID 1.1, sections 3.2.2 and 6.1.4. */
import { EMPTY } from '../bytes';
import type { Call } from '../ccid/call';
import { Chain, CommandType, type Reply } from '../ccid/messages';
import { isRefusal } from '../ccid/slot-errors';
import { CcidError } from '../errors';
import { isExtended, MAX_RESPONSE_LENGTH } from '../iso7816/apdu';
import type { TransportSlot, PinCommand, Transport } from './transport';

export class ApduTransport implements Transport {
  readonly #slot: TransportSlot;
  readonly #timeoutMs: number;

  constructor(slot: TransportSlot, timeoutMs: number) {
    this.#slot = slot;
    this.#timeoutMs = timeoutMs;
  }

  transmit(bytes: Buffer, call: Call): Promise<Buffer> {
    if (this.#slot.profile.level === 'extended-apdu') return this.#chain(bytes, call);
    const response = this.#send(bytes, Chain.whole, call).then((reply) =>
      this.#responseOf(reply, call),
    );
    // Many short APDU readers pass on an extended APDU that fits, so it is worth the try.
    return isExtended(bytes) ? response.catch(explainExtended) : response;
  }

  async secure(command: PinCommand, call: Call): Promise<Buffer> {
    const timeoutMs = Math.max(command.entryMs + this.#timeoutMs, call.timeoutMs);
    const request = {
      bMessageType: CommandType.Secure,
      abData: command.encode(),
      timeoutMs,
      commits: true,
    };
    const reply = await this.#slot.send(request, call).catch((error: unknown) => {
      command.onFailure(error);
      throw error;
    });
    return this.#responseOf(reply, call);
  }

  #send(abData: Buffer, wLevelParameter: number, call: Call): Promise<Reply> {
    const commits = wLevelParameter === Chain.whole || wLevelParameter === Chain.last;
    const timeoutMs = Math.max(this.#timeoutMs, call.timeoutMs);
    return this.#slot.send(
      { bMessageType: CommandType.XfrBlock, wLevelParameter, abData, timeoutMs, commits },
      call,
    );
  }

  async #chain(bytes: Buffer, call: Call): Promise<Buffer> {
    const { maxPayload } = this.#slot.profile;
    let at = 0;
    for (; bytes.length - at > maxPayload; at += maxPayload) {
      const reply = await this.#send(
        bytes.subarray(at, at + maxPayload),
        at === 0 ? Chain.first : Chain.middle,
        call,
      );
      // Data here is the answer to a command that the reader took to be complete.
      if (reply.abData.length > 0) {
        call.commits++;
        throw new CcidError(
          'PROTOCOL_ERROR',
          'The reader answered before it had the whole command: it does not chain as it claims to.',
        );
      }
    }
    return this.#responseOf(
      await this.#send(bytes.subarray(at), at === 0 ? Chain.whole : Chain.last, call),
      call,
    );
  }

  /** Some readers that claim short APDU level chain too. At TPDU level the byte means nothing. */
  #responseOf(reply: Reply, call: Call): Buffer | Promise<Buffer> {
    const chained = reply.bChainParameter === Chain.first || reply.bChainParameter === Chain.middle;
    return chained && this.#slot.profile.level !== 'tpdu'
      ? this.#collect(reply, call)
      : reply.abData;
  }

  async #collect(first: Reply, call: Call): Promise<Buffer> {
    const parts: Buffer[] = [];
    let length = 0;
    for (let reply = first; ; reply = await this.#send(EMPTY, Chain.next, call)) {
      const link = reply.bChainParameter;
      if (reply === first ? link !== Chain.first : link !== Chain.middle && link !== Chain.last) {
        throw new CcidError('PROTOCOL_ERROR', "The reader's chain of replies is out of order.");
      }
      length += reply.abData.length;
      if (length > MAX_RESPONSE_LENGTH || parts.push(reply.abData) > MAX_RESPONSE_LENGTH) {
        throw new CcidError(
          'PROTOCOL_ERROR',
          "The reader's chain of replies is longer than any response APDU.",
        );
      }
      if (link === Chain.last) return Buffer.concat(parts, length);
    }
  }
}

function explainExtended(error: unknown): never {
  const refused =
    error instanceof CcidError &&
    (error.bError === undefined ? error.code === 'NOT_SUPPORTED' : isRefusal(error.bError));
  if (!refused) throw error;
  throw new CcidError(
    'NOT_SUPPORTED',
    `The reader works at short APDU level and cannot carry this extended APDU. Pass { chain: true } to send long data by command chaining, and ask for at most 256 bytes at a time. ${error.message}`,
    { cause: error, bError: error.bError },
  );
}
