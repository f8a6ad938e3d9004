/** Finds, for each command of the driver, the captured exchange that answers it. */
import { GET_RESPONSE } from '../../iso7816/apdu';
import { toTpdu } from '../../iso7816/t0';
import type { SecretsPolicy } from '../../secrets/policy';
import { firstDifference, type MaskedBytes, toMaskedBytes, slice } from '../formats/masked-bytes';
import type { Exchange } from './exchange';
import type { CapturedExchanges, SlotExchanges } from './exchanges';
import { mismatch, pastTheEnd, showExchange, unexpected } from './mismatch';

const MORE_DATA = 0x61;
const WRONG_LE = 0x6c;

const RAW_REMEDY =
  'The captured application did not follow up the status word before this: send with { raw: true }.';

/** One slot's APDUs and Secure commands, which are matched in order. */
export class ExchangeCursor {
  readonly #captured: SlotExchanges;
  readonly #lastPacket: number;
  readonly #secrets: SecretsPolicy;
  #index = 0;

  constructor(captured: SlotExchanges, lastPacket: number, secrets: SecretsPolicy) {
    this.#secrets = secrets;
    this.#captured = captured;
    this.#lastPacket = lastPacket;
  }

  get next(): Exchange | undefined {
    return this.#captured.exchanges[this.#index];
  }

  get rest(): Exchange[] {
    return this.#captured.exchanges.slice(this.#index);
  }

  /** That of the card which the next command is for, whatever resets the other driver made. */
  get atr(): Buffer | undefined {
    return this.next?.atr ?? this.#captured.atr;
  }

  /** Moves past the next exchange if it is this command; throws `REPLAY_MISMATCH` if not. */
  take(kind: Exchange['kind'], command: MaskedBytes, protocol: number): Exchange {
    const { next } = this;
    if (!next) throw pastTheEnd(this.#lastPacket, showExchange({ kind, command }, this.#secrets));
    let [expected, actual] = [next.command, command];
    // T=0 drops the Le of case 4 and gives case 1 a P3, and not every driver does so itself.
    if (kind === 'APDU' && (protocol === 0 || (next.protocol === 0 && !next.framed))) {
      [expected, actual] = [asTpdu(expected), asTpdu(actual)];
    }
    const sw1 = this.#captured.exchanges[this.#index - 1]?.response?.at(-2);
    const at = kind === next.kind ? firstDifference(expected, actual.bytes) : 0;
    // Drivers differ on the class and the Le of GET RESPONSE.
    const fetches = sw1 === MORE_DATA && isGetResponse(expected) && isGetResponse(actual);
    if (at === undefined || fetches) {
      this.#index++;
      return next;
    }
    const followsUp = sw1 === WRONG_LE || (sw1 === MORE_DATA && isGetResponse(actual));
    throw mismatch(
      {
        ...showExchange({ kind: next.kind, command: expected }, this.#secrets),
        packet: next.packet,
      },
      showExchange({ kind, command: actual }, this.#secrets),
      at,
      followsUp ? RAW_REMEDY : undefined,
    );
  }
}

/** The escapes, which are matched by content, since every driver sets a reader up in its own way. */
export class EscapeTable {
  /** By abData in hex. */
  readonly #queues = new Map<string, { exchanges: Exchange[]; used: number; isSetUp: boolean }>();
  /** Those with masked bytes, which cannot be looked up. */
  readonly #masked: string[] = [];
  readonly #secrets: SecretsPolicy;

  constructor({ escapes, setUpEscapes }: CapturedExchanges, secrets: SecretsPolicy) {
    this.#secrets = secrets;
    for (const [index, exchange] of escapes.entries()) {
      const key = exchange.command.bytes.toString('hex');
      let queue = this.#queues.get(key);
      if (!queue) {
        this.#queues.set(
          key,
          (queue = {
            exchanges: [],
            used: 0,
            isSetUp: index < setUpEscapes || exchange.byDriver,
          }),
        );
        if (exchange.command.mask.some(Boolean)) this.#masked.push(key);
      }
      queue.exchanges.push(exchange);
    }
  }

  /** The escapes of a driver's set-up are no part of the application's session. */
  get rest(): Exchange[] {
    const queues = [...this.#queues.values()].filter(({ isSetUp }) => !isSetUp);
    return queues.flatMap(({ exchanges, used }) => exchanges.slice(used));
  }

  /** Equal escapes get their answers in order, and those of a set-up the last one ever after. */
  take(command: MaskedBytes, byDriver: boolean): Exchange | undefined {
    const fits = (key: string): boolean => {
      const [first] = this.#queues.get(key)?.exchanges ?? [];
      return !!first && firstDifference(first.command, command.bytes) === undefined;
    };
    const key = [command.bytes.toString('hex'), ...this.#masked].find(fits);
    const queue = key === undefined ? undefined : this.#queues.get(key);
    if (queue && byDriver) queue.isSetUp = true;
    return queue?.exchanges[queue.used++] ?? (queue?.isSetUp ? queue.exchanges.at(-1) : undefined);
  }

  mismatch(command: MaskedBytes): Error {
    const actual = showExchange({ kind: 'Escape', command }, this.#secrets);
    const [next] = this.rest.sort((a, b) => a.packet - b.packet);
    if (!next) return unexpected('The capture holds no such escape, or no more of them', actual);
    const at = firstDifference(next.command, command.bytes);
    return mismatch({ ...showExchange(next, this.#secrets), packet: next.packet }, actual, at);
  }
}

function isGetResponse({ bytes }: MaskedBytes): boolean {
  return bytes[1] === GET_RESPONSE && bytes.length <= 5;
}

function asTpdu(apdu: MaskedBytes): MaskedBytes {
  const tpdu = toTpdu(apdu.bytes);
  return tpdu.length > apdu.bytes.length ? toMaskedBytes(tpdu) : slice(apdu, 0, tpdu.length);
}
