/** One card's APDUs in the log. Where a command holds a secret, all after its header is left out. */
import type { Call } from '../ccid/call';
import { GET_RESPONSE, HEADER_LENGTH, SW_LENGTH } from '../iso7816/apdu';
import { maskedHex, type SecretsPolicy } from '../secrets/policy';
import { isEnvelope } from '../secrets/wrappers';

export class ApduLog {
  readonly #secrets: SecretsPolicy;
  #hidesResponse = false;

  constructor(secrets: SecretsPolicy) {
    this.#secrets = secrets;
  }

  command(command: Buffer, call: Call): void {
    if (!call.tracing) {
      // The policy is not asked, and the logger's level may change before the answer comes.
      call.secret = this.#hidesResponse = true;
      return;
    }
    const { from, response } = this.#secrets.ofCommand(command);
    const goesOn = command[1] === GET_RESPONSE || isEnvelope(command);
    // A T=1 card may repeat its last block in the next exchange.
    call.secret = from < Infinity || response || this.#hidesResponse;
    this.#hidesResponse = response || (goesOn && this.#hidesResponse);
    const apdu = maskedHex(command, from < Infinity ? HEADER_LENGTH : command.length);
    call.logger?.trace({ apdu }, 'command');
  }

  response(response: Buffer, call: Call): void {
    if (!call.tracing) return;
    const apdu = maskedHex(response, 0, this.#hidesResponse ? response.length - SW_LENGTH : 0);
    call.logger?.trace({ apdu }, 'response');
  }
}
