/** T=1 at TPDU level: carries the engine's blocks, those of a PIN entry included. */
import type { Request } from '../ccid/bulk-pair';
import type { Call } from '../ccid/call';
import { CommandType } from '../ccid/messages';
import { isLineFault } from '../ccid/slot-errors';
import { CcidError } from '../errors';
import type { Atr } from '../iso7816/atr';
import { DEFAULT_IFS, T1, type T1Operation, type Transmission } from '../iso7816/t1';
import { EDC_LENGTH, PROLOGUE_LENGTH } from '../iso7816/t1-block';
import { blockWaitingMs } from '../iso7816/timing';
import type { TransportSlot, PinCommand, Transport } from './transport';

export class T1Transport implements Transport {
  readonly #slot: TransportSlot;
  readonly #timeoutMs: number;
  readonly #bwtMs: number;
  readonly #engine: T1;

  constructor(slot: TransportSlot, atr: Atr, timeoutMs: number) {
    const { maxPayload, maxIfsd, features } = slot.profile;
    const maxInf = maxPayload - PROLOGUE_LENGTH - EDC_LENGTH[atr.edc];
    const ifsd = features.autoIfsd ? DEFAULT_IFS : Math.min(maxIfsd, maxInf);
    this.#slot = slot;
    this.#timeoutMs = timeoutMs;
    this.#bwtMs = blockWaitingMs(atr, slot.profile.clockKHz);
    this.#engine = new T1({ edc: atr.edc, ifsc: atr.IFSC, ifsd, maxInf });
  }

  start(call: Call): Promise<unknown> {
    return this.#run(this.#engine.prepare(), call);
  }

  transmit(bytes: Buffer, call: Call): Promise<Buffer> {
    return this.#run(this.#engine.transceive(bytes), call);
  }

  secure(command: PinCommand, call: Call): Promise<Buffer> {
    return this.#run(
      this.#engine.transceiveByPinPad(command.length, command.maxLength),
      call,
      command,
    );
  }

  async #run<T>(operation: T1Operation<T>, call: Call, pin?: PinCommand): Promise<T | Buffer> {
    for (let step = operation.next(); ;) {
      if (step.done) return step.value;
      const byPad = step.value.byPinPad ? pin : undefined;
      let received: Buffer | undefined;
      try {
        received = (await this.#slot.send(this.#request(step.value, call, byPad), call)).abData;
      } catch (error) {
        const bError = error instanceof CcidError ? error.bError : undefined;
        if (byPad?.onFailure(error)) this.#engine.withdraw();
        if (!isLineFault(bError)) throw error;
      }
      // No block is that short or starts so: the pad has answered in the card's place.
      if (byPad && received?.length === 2 && received.readUInt8(0) >> 4 === 0x6) {
        byPad.answeredByPad = true;
        this.#engine.withdraw();
        return received;
      }
      step = operation.next(received);
    }
  }

  #request(
    { bytes, wtx, commits, isRequest }: Transmission,
    call: Call,
    pin: PinCommand | undefined,
  ): Request {
    const timeoutMs = Math.max(this.#timeoutMs * (wtx || 1) + (pin?.entryMs ?? 0), call.timeoutMs);
    if (pin)
      return { bMessageType: CommandType.Secure, abData: pin.encode(bytes), timeoutMs, commits };
    // The reader times the card too, so it has to hear of a caller who would wait longer.
    const wanted = commits || wtx ? Math.min(Math.ceil(call.timeoutMs / this.#bwtMs), 0xff) : 0;
    const bBWI = Math.max(wtx, wanted > 1 ? wanted : 0);
    const origin = isRequest ? 'driver' : undefined;
    return { bMessageType: CommandType.XfrBlock, bBWI, abData: bytes, timeoutMs, commits, origin };
  }
}
