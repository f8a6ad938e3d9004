/** For readers that run the protocol themselves: CCID 1.1, sections 3.2.2 and 6.1.4. */
import { EMPTY } from '../bytes';
import type { Call } from '../ccid/call';
import { Chain, CommandType, type Reply } from '../ccid/messages';
import { isRefusal } from '../ccid/slot-errors';
import { CcidError } from '../errors';
import { type Apdu, MAX_RESPONSE_LENGTH } from '../iso7816/apdu';
import type { Line, PinCommand, Transport } from './transport';

export class ApduTransport implements Transport {
  readonly broken = false;
  readonly #line: Line;
  readonly #timeoutMs: number;

  constructor(line: Line, timeoutMs: number) {
    this.#line = line;
    this.#timeoutMs = timeoutMs;
  }

  transmit(bytes: Buffer, apdu: Apdu | undefined, call: Call): Promise<Buffer> {
    if (this.#line.profile.level === 'extended-apdu') return this.#chain(bytes, call);
    const response = this.#send(bytes, Chain.whole, call).then(dataOf);
    // Many short APDU readers pass on an extended APDU that fits, so it is worth the try.
    return apdu?.extended ? response.catch(explainExtended) : response;
  }

  async secure(command: PinCommand, call: Call): Promise<Buffer> {
    const timeoutMs = Math.max(command.entryMs + this.#timeoutMs, call.timeoutMs);
    const request = {
      bMessageType: CommandType.Secure,
      abData: command.encode(),
      timeoutMs,
      commits: true,
    };
    const reply = await this.#line.send(request, call).catch((error: unknown) => {
      command.onFailure(error);
      throw error;
    });
    return this.#line.profile.level === 'extended-apdu' ? this.#collect(reply, call) : reply.abData;
  }

  #send(abData: Buffer, wLevelParameter: number, call: Call): Promise<Reply> {
    const commits = wLevelParameter === Chain.whole || wLevelParameter === Chain.last;
    const timeoutMs = Math.max(this.#timeoutMs, call.timeoutMs);
    return this.#line.send(
      { bMessageType: CommandType.XfrBlock, wLevelParameter, abData, timeoutMs, commits },
      call,
    );
  }

  async #chain(bytes: Buffer, call: Call): Promise<Buffer> {
    const { maxPayload } = this.#line.profile;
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
    return this.#collect(
      await this.#send(bytes.subarray(at), at === 0 ? Chain.whole : Chain.last, call),
      call,
    );
  }

  async #collect(first: Reply, call: Call): Promise<Buffer> {
    const parts = [first.abData];
    let length = first.abData.length;
    for (
      let reply = first;
      reply.bChainParameter === Chain.first || reply.bChainParameter === Chain.middle;
    ) {
      if (length >= MAX_RESPONSE_LENGTH || parts.length >= MAX_RESPONSE_LENGTH) {
        throw new CcidError(
          'PROTOCOL_ERROR',
          "The reader's chain of replies is longer than any response APDU.",
        );
      }
      reply = await this.#send(EMPTY, Chain.next, call);
      parts.push(reply.abData);
      length += reply.abData.length;
    }
    return parts.length === 1 ? first.abData : Buffer.concat(parts, length);
  }
}

function dataOf(reply: Reply): Buffer {
  return reply.abData;
}

function explainExtended(error: unknown): never {
  const refused =
    error instanceof CcidError &&
    (error.bError === undefined ? error.code === 'NOT_SUPPORTED' : isRefusal(error.bError));
  if (!refused) throw error;
  throw new CcidError(
    'NOT_SUPPORTED',
    `The reader works at short APDU level and cannot carry this extended APDU; use command chaining or another reader. ${error.message}`,
    { cause: error, bError: error.bError },
  );
}
