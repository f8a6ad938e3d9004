/** Finds the T=1 blocks and the APDUs in what passes between the host and one card. */
import { xor } from '../../bytes';
import { Chain } from '../../ccid/messages';
import { decodeApdu, MAX_COMMAND_LENGTH } from '../../iso7816/apdu';
import {
  type Block,
  decodeBlock,
  type Edc,
  type IBlock,
  type InvalidBlock,
  PROLOGUE_LENGTH,
  type SBlock,
  type Sequence,
} from '../../iso7816/t1-block';
import { type MaskedBytes, slice } from '../formats/masked-bytes';
import type { DissectedCommand, DissectedReply, Dissected } from './dissected';

/** Enough of an APDU to tell whether it is secret: an ENVELOPE's header and that of its content. */
export const APDU_START = 16;

/** The pieces of one APDU. */
class ApduPieces {
  #pieces: MaskedBytes[] = [];
  #length = 0;
  /** More pieces are to come. */
  open = false;

  add(dissected: Dissected, data: MaskedBytes, more: boolean): void {
    if (!this.open) [this.#pieces, this.#length] = [[], 0];
    // An endless chain is no APDU: keep only its start.
    if (this.#length > MAX_COMMAND_LENGTH) this.#pieces.splice(APDU_START);
    // Not a spread, which would leave a hidden class behind for each message.
    dissected.piece = { bytes: data.bytes, mask: data.mask, offset: this.#length };
    dissected.pieces = this.#pieces;
    dissected.complete = !more;
    if (data.bytes.length > 0) this.#pieces.push(data);
    this.#length += data.bytes.length;
    this.open = more;
  }

  /** Takes back the last piece, which is about to be sent again. */
  retract(length: number): void {
    if (length > 0) this.#pieces.pop();
    this.#length -= length;
    this.open = true;
  }
}

/** The line to one card, from its reset on. */
export class ApduAssembler {
  readonly #command = new ApduPieces();
  readonly #response = new ApduPieces();
  #framing: 'unknown' | 'apdu' | 'probably T=1' | 'T=1' = 'unknown';
  #edc: Edc = 'LRC';
  /** The host's last I-block, until the card answers it with one of its own. */
  #sent?: IBlock;
  #receivedNs?: Sequence;

  send(dissected: DissectedCommand): void {
    const { abData, wLevelParameter: level } = dissected.message;
    if (this.#framing === 'unknown' && isPps(abData)) {
      dissected.role = 'pps';
      return;
    }
    if (abData.length === 0 && level !== Chain.last) return;
    const block = this.#hostBlock(abData);
    if (block) {
      dissected.surelyT1 = this.#framing === 'T=1';
      if (!dissected.surelyT1) this.#framing = 'probably T=1';
      dissected.t1 = { block, edc: this.#edc };
      if (block.kind === 'I') this.#sendBlock(dissected, block);
      if (block.kind === 'S') this.#supervise(block);
      return;
    }
    this.#framing = 'apdu';
    const continues = level === Chain.middle || level === Chain.last;
    dissected.startUnseen = continues && !this.#command.open;
    this.#command.open &&= continues;
    this.#response.open = false;
    this.#command.add(dissected, dissected.abData, level === Chain.first || level === Chain.middle);
  }

  /** The reader builds the command, and on T=1 its block, so neither is seen. */
  sendFromPad(): void {
    this.#endChains();
  }

  receive(dissected: DissectedReply): void {
    const { abData, bChainParameter: chain } = dissected.message;
    // A Secure command can be the first that a card gets, and does not show the framing.
    const block = this.#framing === 'unknown' ? this.#anyBlock(abData) : undefined;
    if (block || this.#framing === 'T=1' || this.#framing === 'probably T=1') {
      this.#receiveBlock(dissected, block ?? decodeAddressed(abData, this.#edc));
    } else if (chain !== Chain.next) {
      this.#response.add(
        dissected,
        dissected.abData,
        chain === Chain.first || chain === Chain.middle,
      );
    }
  }

  /** The block in a command, unless it is better read as an APDU. */
  #hostBlock(bytes: Buffer): Block | InvalidBlock | undefined {
    const isApdu = typeof decodeApdu(bytes) !== 'string';
    if (this.#framing === 'apdu' && (isApdu || this.#command.open)) return undefined;
    const block = this.#anyBlock(bytes);
    if (this.#framing === 'T=1' && !isApdu) return block ?? decodeBlock(bytes, this.#edc);
    // 00 20 00 20 is as good an empty I-block as a VERIFY, but no host starts with the former.
    return this.#framing === 'unknown' && bytes.length === 4 && block?.kind === 'I'
      ? undefined
      : block;
  }

  #anyBlock(bytes: Buffer): Block | undefined {
    const edc = bytes.length === PROLOGUE_LENGTH + (bytes[2] ?? 0) + 2 ? 'CRC' : 'LRC';
    const block = decodeAddressed(bytes, edc);
    if (block.kind === 'invalid') return undefined;
    this.#edc = edc;
    return block;
  }

  #sendBlock(dissected: DissectedCommand, block: IBlock): void {
    const last = this.#sent;
    if (last?.ns === block.ns && (last.more || last.inf.equals(block.inf))) {
      dissected.repeated = true;
      this.#command.retract(last.inf.length);
    }
    this.#sent = block;
    this.#response.open = false;
    this.#command.add(dissected, infOf(dissected, block), block.more);
  }

  #receiveBlock(dissected: DissectedReply, block: Block | InvalidBlock): void {
    dissected.t1 = { block, edc: this.#edc };
    if (block.kind === 'invalid') return;
    this.#framing = 'T=1';
    if (block.kind === 'S') this.#supervise(block);
    if (block.kind !== 'I') return;
    dissected.repeated = block.ns === this.#receivedNs;
    if (dissected.repeated) return;
    this.#receivedNs = block.ns;
    if (!this.#command.open) this.#sent = undefined;
    this.#response.add(dissected, infOf(dissected, block), block.more);
  }

  #supervise({ control }: SBlock): void {
    if (control === 'RESYNCH') this.#receivedNs = undefined;
    if (control === 'RESYNCH' || control === 'ABORT') this.#endChains();
  }

  #endChains(): void {
    this.#sent = undefined;
    this.#command.open = this.#response.open = false;
  }
}

function infOf(dissected: Dissected, block: IBlock): MaskedBytes {
  return slice(dissected.abData, PROLOGUE_LENGTH, PROLOGUE_LENGTH + block.inf.length);
}

/** PPSS, PPS0, as many bytes as PPS0 announces, and PCK (ISO 7816-3, 9.2). */
function isPps(bytes: Buffer): boolean {
  const announced = [0x10, 0x20, 0x40].filter((bit) => (bytes[1] ?? 0) & bit).length;
  return bytes[0] === 0xff && bytes.length === 3 + announced && xor(bytes) === 0;
}

/** Like `decodeBlock`, but lets pass the node addresses that some other drivers use. */
function decodeAddressed(bytes: Buffer, edc: Edc): Block | InvalidBlock {
  const nad = bytes[0] ?? 0;
  if (nad === 0 || nad & 0x88 || edc === 'CRC') return decodeBlock(bytes, edc);
  const plain = Buffer.from(bytes);
  plain[0] = 0;
  plain[plain.length - 1] = (plain.at(-1) ?? 0) ^ nad;
  return decodeBlock(plain, edc);
}
