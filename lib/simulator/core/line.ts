/** The contacts between a reader and an active card: the reader's settings, and what goes wrong. */
import { type Parameters, parametersFor } from '../../ccid/parameters';
import { SlotError } from '../../ccid/slot-errors';
import { decodeApdu } from '../../iso7816/apdu';
import { bitRate, DEFAULT_FI_DI, fastestFiDi } from '../../iso7816/rates';
import { announcedLength, Control, decodeBlock, type Edc, encodeBlock } from '../card/block';
import { encodePps, type Pps } from '../card/pps';
import type { CardSession } from '../card/session';
import { type Chance, NO_CHANCE } from '../faults';
import { type Abilities, sameRate } from './abilities';
import { fail, Offset } from './job';

const T0_DEFAULTS: Parameters = {
  bmFindexDindex: DEFAULT_FI_DI,
  bmTCCKS: 0,
  bGuardTime: 0,
  bWaitingIntegers: 10,
  bClockStop: 0,
};

const mute = (): never => fail(SlotError.ICC_MUTE);

/** Flips one bit of the last byte before the epilogue, or of the epilogue if there is no other. */
function damaged(block: Buffer): Buffer {
  const copy = Buffer.from(block);
  const at = block[2] ? 2 + block.readUInt8(2) : block.length - 1;
  copy[at] = copy.readUInt8(at) ^ 1;
  return copy;
}

export class Line {
  readonly card: CardSession;
  protocol = 0;
  parameters = T0_DEFAULTS;

  readonly #reader: Abilities;
  #owesIfsd: boolean;
  #previousBlock?: Buffer;

  constructor(reader: Abilities, card: CardSession) {
    this.card = card;
    this.#reader = reader;
    this.#owesIfsd = reader.features.autoIfsd;
    this.resetParameters();
  }

  get edc(): Edc {
    return this.parameters.bmTCCKS & 1 ? 'CRC' : 'LRC';
  }

  /** Whether exchanges are T=1 blocks that the host frames. */
  get carriesBlocks(): boolean {
    return this.#reader.level === 'tpdu' && this.protocol === 1;
  }

  /** Whether reader and card understand each other. */
  get inTune(): boolean {
    return (
      this.protocol === this.card.protocol &&
      sameRate(this.parameters.bmFindexDindex, this.card.fiDi) &&
      (this.protocol === 0 || this.edc === this.card.atr.edc)
    );
  }

  resetParameters(): void {
    const { autoConfiguration, autoNegotiation } = this.#reader.features;
    const { atr, protocol, fiDi } = this.card;
    const follows = autoConfiguration || autoNegotiation;
    this.protocol = follows && protocol === 1 ? 1 : 0;
    this.parameters = follows
      ? parametersFor(atr, this.protocol, this.#reader.runs(fiDi) ? fiDi : DEFAULT_FI_DI)
      : T0_DEFAULTS;
  }

  /** What a reader with automatic negotiation does after the ATR. False if the card needs a reset. */
  negotiate(chance: Chance, fast: boolean): boolean {
    const { card } = this;
    const { protocols, runs } = this.#reader;
    const protocol = [1, 0].find((t) => protocols.includes(t) && card.atr.protocols.includes(t));
    const fiDi = fast ? fastestFiDi(card.atr.fiDi, runs) : DEFAULT_FI_DI;
    if (card.negotiable && protocol !== undefined) {
      if (protocol !== card.protocol || fiDi !== card.fiDi)
        card.negotiate({ protocol, fiDi }, chance);
    }
    this.resetParameters();
    return this.inTune;
  }

  setParameters(protocol: number, parameters: Parameters, chance: Chance): void {
    const { card } = this;
    const fiDi = parameters.bmFindexDindex;
    if (!this.#reader.runs(fiDi)) fail(Offset.abData);
    if (this.#reader.features.autoPps) {
      const agreed = (): boolean => protocol === card.protocol && sameRate(fiDi, card.fiDi);
      if (!agreed() && card.negotiable && !card.negotiate({ protocol, fiDi }, chance)) mute();
      if (!agreed()) fail(protocol === card.protocol ? Offset.abData : Offset.byte7);
    }
    this.protocol = protocol;
    this.parameters = parameters;
  }

  /** A PPS request from the host. */
  select(request: Pps, chance: Chance): Buffer {
    const { autoNegotiation, autoPps } = this.#reader.features;
    if (autoNegotiation || autoPps) fail(Offset.abData);
    if (!sameRate(this.parameters.bmFindexDindex, this.card.fiDi)) mute();
    return encodePps(this.card.negotiate(request, chance) ?? mute());
  }

  /** One exchange at the reader's level: a T=0 TPDU, a T=1 block or an APDU. */
  async exchange(data: Buffer, bBWI: number, chance: Chance): Promise<Buffer> {
    const { protocols, level } = this.#reader;
    if (!protocols.includes(this.protocol)) fail(SlotError.ICC_PROTOCOL_NOT_SUPPORTED);
    if (!this.inTune) mute();
    const limit = chance('rate-limit')?.bitRate;
    if (limit && bitRate(this.card.fiDi, this.#reader.clockKHz) > limit) mute();
    let send: () => Promise<Buffer | undefined>;
    if (level !== 'tpdu') {
      const extended = this.#checkApdu(data);
      send = () => this.card.receiveApdu(data, extended);
    } else if (this.protocol === 0) {
      const tpdu = checkT0(data);
      send = () => this.card.receiveTpdu(tpdu, chance);
    } else {
      if (data.length !== announcedLength(data, this.edc)) fail(Offset.dwLength);
      send = () => this.#sendBlock(data, bBWI, chance);
    }

    if (chance('lost-block', 'to-card')) mute();
    const answer = (await send()) ?? mute();
    if (chance('lost-block', 'from-card')) mute();
    if (chance('parity-error')) fail(SlotError.XFR_PARITY_ERROR);
    return answer;
  }

  /** Returns whether the APDU is extended. */
  #checkApdu(data: Buffer): boolean {
    const apdu = decodeApdu(data);
    if (typeof apdu === 'string') fail(Offset.dwLength);
    if (apdu.extended && this.#reader.level === 'short-apdu') fail(Offset.abData + 4);
    return apdu.extended;
  }

  async #sendBlock(block: Buffer, bBWI: number, chance: Chance): Promise<Buffer | undefined> {
    if (this.#owesIfsd) await this.#announceIfsd();
    const sent = chance('damaged-block', 'to-card') ? damaged(block) : block;
    if (chance('repeated-block', 'to-card')) await this.card.receiveTpdu(sent, chance);
    const fresh = await this.card.receiveTpdu(sent, chance);
    if (!fresh) return undefined;

    const previous = this.#previousBlock;
    this.#previousBlock = fresh;
    if (this.#timeGranted(block) > Math.max(bBWI, 1)) return undefined;
    const answer = previous && chance('repeated-block', 'from-card') ? previous : fresh;
    return chance('damaged-block', 'from-card') ? damaged(answer) : answer;
  }

  /** A card uses all the time that S(WTX response) grants, so bBWI has to make the reader wait. */
  #timeGranted(bytes: Buffer): number {
    const block = bytes.readUInt8(1) & 0x80 ? decodeBlock(bytes, this.edc) : undefined;
    const grants = typeof block === 'object' && block.kind === 'S' && block.control === Control.WTX;
    return grants ? block.inf.readUInt8(0) : 1;
  }

  async #announceIfsd(): Promise<void> {
    this.#owesIfsd = false;
    const inf = Buffer.of(this.#reader.ifsd);
    const request = encodeBlock(
      { kind: 'S', control: Control.IFS, response: false, inf },
      this.edc,
    );
    await this.card.receiveTpdu(request, NO_CHANCE);
  }
}

/** CCID 1.1, section 3.2.1: a header, to which the reader adds a missing P3, and P3 bytes or none. */
function checkT0(tpdu: Buffer): Buffer {
  if (tpdu.length === 4) return Buffer.concat([tpdu, Buffer.of(0)]);
  if (tpdu.length !== 5 && tpdu.length !== 5 + (tpdu[4] ?? 0)) fail(Offset.dwLength);
  return tpdu;
}
