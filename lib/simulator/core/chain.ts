/** APDUs in several messages, at extended APDU level: CCID 1.1, sections 6.1.4 and 6.2.1. */
import { EMPTY } from '../../bytes';
import { Chain } from '../../ccid/messages';
import { MAX_COMMAND_LENGTH } from '../../iso7816/apdu';
import { fail, Offset } from './job';

export interface Piece {
  abData: Buffer;
  bChainParameter: number;
}

export class MessageChain {
  readonly #maxData: number;
  #command?: Buffer;
  #response: Buffer = EMPTY;

  constructor(maxData: number) {
    this.#maxData = maxData;
  }

  /** Takes an XfrBlock. Returns the APDU once it is whole, or else the piece that answers. */
  receive(wLevelParameter: number, abData: Buffer): Buffer | Piece {
    const begun = this.#command;
    const unsent = this.#response;
    this.reset();
    switch (wLevelParameter) {
      case Chain.whole:
        return abData;
      case Chain.first:
        return this.#hold(abData);
      case Chain.middle:
      case Chain.last: {
        const command = Buffer.concat([begun ?? fail(Offset.wLevelParameter), abData]);
        if (command.length > MAX_COMMAND_LENGTH) fail(Offset.dwLength);
        return wLevelParameter === Chain.last ? command : this.#hold(command);
      }
      case Chain.next:
        if (unsent.length === 0) fail(Offset.wLevelParameter);
        if (abData.length > 0) fail(Offset.dwLength);
        return this.#cut(unsent, Chain.middle, Chain.last);
      default:
        return fail(Offset.wLevelParameter);
    }
  }

  /** The first piece of a response. */
  respond(response: Buffer): Piece {
    return this.#cut(response, Chain.first, Chain.whole);
  }

  reset(): void {
    this.#command = undefined;
    this.#response = EMPTY;
  }

  #hold(command: Buffer): Piece {
    this.#command = command;
    return { abData: EMPTY, bChainParameter: Chain.next };
  }

  #cut(bytes: Buffer, ifMore: number, ifDone: number): Piece {
    const more = bytes.length > this.#maxData;
    this.#response = more ? bytes.subarray(this.#maxData) : EMPTY;
    return { abData: bytes.subarray(0, this.#maxData), bChainParameter: more ? ifMore : ifDone };
  }
}
