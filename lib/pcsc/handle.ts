/** SCardConnect, SCardTransmit, SCardControl and SCardDisconnect on one slot, with pcscd's rules. */
import { hasCode } from '../errors';
import { type Card, type ErrorCode, type Reader } from '../index';
import { checkUint32 } from './pcsclite/arguments';
import { CONSTANTS } from './constants';
import { Refusal } from './results';

const {
  SCARD_SHARE_EXCLUSIVE: EXCLUSIVE,
  SCARD_SHARE_SHARED: SHARED,
  SCARD_SHARE_DIRECT: DIRECT,
  SCARD_PROTOCOL_T0: T0,
  SCARD_PROTOCOL_T1: T1,
  SCARD_PROTOCOL_RAW: RAW,
} = CONSTANTS;

const PROTOCOLS = { 'T=0': T0, 'T=1': T1 };
const UNDEFINED_PROTOCOL = 0;

/** FEATURE_VERIFY_PIN_DIRECT and FEATURE_MODIFY_PIN_DIRECT: the controls that reach the card. */
const PIN_CONTROLS = [0x4233_0006, 0x4233_0007];

const READ_KEY = [0x4200_0820, 0x0031_2080];

/** Failures that leave no card to dispose of. */
export const GONE: ErrorCode[] = [
  'NO_CARD',
  'CARD_REMOVED',
  'CARD_RESET',
  'READER_REMOVED',
  'READER_CLOSED',
];

interface Connection {
  shareMode: number;
  protocol: number;
  /** A direct connection may have none until it first needs one. It never moves on to another. */
  card: Card | undefined;
}

/** Its calls must not overlap. */
export class Handle {
  readonly #reader: Reader;
  readonly #keypad = new AbortController();
  #connection: Connection | undefined;
  /** The card, once a connection has fixed its protocol. That holds until it is reset. */
  #negotiated: Card | undefined;

  constructor(reader: Reader) {
    this.#reader = reader;
  }

  /** Absent when not connected. */
  get shareMode(): number | undefined {
    return this.#connection?.shareMode;
  }

  /** Resolves to the active protocol. */
  async connect(shareMode: number, protocols: number): Promise<number> {
    checkUint32('protocol', protocols);
    if (![EXCLUSIVE, SHARED, DIRECT].includes(shareMode))
      throw new Refusal('INVALID_VALUE', 'share_mode must be one of the SCARD_SHARE_ constants');
    if (this.#connection && [shareMode, this.shareMode].includes(EXCLUSIVE))
      throw new Refusal('SHARING_VIOLATION', 'An earlier connect holds the card. Wait for it.');
    if (shareMode === DIRECT) await this.#reader.status();
    else this.#negotiated = await this.#negotiate(protocols);
    const card = this.#negotiated?.connected ? this.#negotiated : undefined;
    const protocol = card ? PROTOCOLS[card.protocol] : UNDEFINED_PROTOCOL;
    this.#connection = { shareMode, protocol, card };
    return protocol;
  }

  async transmit(command: Buffer, protocol: number): Promise<Buffer> {
    checkUint32('protocol', protocol);
    const card = await this.#card();
    const active = this.#open().protocol;
    if (protocol !== active && protocol !== RAW)
      throw new Refusal('PROTO_MISMATCH', `protocol must be ${active}, as connect gave it`);
    const { data, sw } = await card.transmit(command, { raw: true });
    return sw < 0 ? data : Buffer.concat([data, Buffer.of(sw >> 8, sw & 0xff)]);
  }

  async control(data: Buffer, code: number): Promise<Buffer> {
    this.#open();
    // The next card is powered as soon as it is in, and must not get a PIN meant for this one.
    const { signal } = this.#keypad;
    if (PIN_CONTROLS.includes(code)) return (await this.#card()).control(code, data, { signal });
    return this.#reader.control(code, data, READ_KEY.includes(code) ? { signal } : {});
  }

  /** Ends the calls that wait for a person, now and from now on. */
  leaveKeypad(): void {
    this.#keypad.abort();
  }

  async disconnect(disposition: number): Promise<void> {
    if (checkUint32('disposition', disposition) > CONSTANTS.SCARD_EJECT_CARD)
      throw new Refusal('INVALID_VALUE', 'disposition must be one of the SCARD_..._CARD constants');
    const card = this.#connection?.card;
    const resets = disposition === CONSTANTS.SCARD_RESET_CARD;
    if (card && (resets || disposition === CONSTANTS.SCARD_UNPOWER_CARD)) {
      this.#negotiated = undefined;
      await (resets ? card.reset() : card.powerOff()).catch((error: unknown) => {
        if (!hasCode(error, ...GONE)) throw error;
      });
    }
    this.#connection = undefined;
  }

  /** The driver chose a protocol when it powered the card. Another one takes a new start. */
  async #negotiate(protocols: number): Promise<Card> {
    if (!(protocols & (T0 | T1)))
      throw new Refusal('PROTO_MISMATCH', 'protocol must allow T=0 or T=1');
    const card = await this.#reader.connect();
    if (protocols & PROTOCOLS[card.protocol]) return card;
    const protocol = protocols & T0 ? 'T=0' : 'T=1';
    const mismatch = new Refusal('PROTO_MISMATCH', `The card runs ${card.protocol}: allow that.`);
    const offered = card.parsedAtr.protocols.includes(protocols & T0 ? 0 : 1);
    if (this.#negotiated?.connected || !offered) throw mismatch;
    await card.powerOff();
    return this.#reader.connect({ protocol }).catch((error: unknown) => {
      throw hasCode(error, 'UNSUPPORTED_CARD') ? mismatch : error;
    });
  }

  #open(): Connection {
    if (this.#connection) return this.#connection;
    throw new Refusal('INVALID_HANDLE', 'The call was made after disconnect.');
  }

  async #card(): Promise<Card> {
    return (this.#open().card ??= await this.#reader.connect());
  }
}
