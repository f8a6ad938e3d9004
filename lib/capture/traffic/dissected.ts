/** One CCID message, with what it means. */
import type { Command, Reply } from '../../ccid/messages';
import type { Block, Edc, InvalidBlock } from '../../iso7816/t1-block';
import type { MaskedBytes } from '../formats/masked-bytes';

/** What a message carries. Every `MaskedBytes` is a view of the message that it came in. */
interface Content {
  /** The whole message. */
  frame: MaskedBytes;
  abData: MaskedBytes;
  /** The T=1 block in abData, and the kind of checksum that ends it. */
  t1?: { block: Block | InvalidBlock; edc: Edc };
  /** The block is an I-block that has been sent before. */
  repeated?: boolean;
  /** The part of abData that belongs to an APDU, and where in the APDU it starts. */
  piece?: MaskedBytes & { offset: number };
  /** The pieces of the APDU so far. */
  pieces?: readonly MaskedBytes[];
  /** The APDU ends with this piece. */
  complete?: boolean;
  role?: 'atr' | 'pps';
}

export interface DissectedCommand extends Content {
  direction: 'command';
  message: Command;
  /** This is a later piece of an APDU whose start was not seen. */
  startUnseen?: boolean;
  /** The card has answered in T=1 blocks since its reset, so this is surely one too. */
  surelyT1?: boolean;
}

export interface DissectedReply extends Content {
  direction: 'reply';
  message: Reply;
  /** The command that it answers; none for a stale or repeated reply. */
  answers?: DissectedCommand;
}

export type Dissected = DissectedCommand | DissectedReply;
