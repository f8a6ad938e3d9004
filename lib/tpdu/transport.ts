/** The ways in which a command gets to the card, one for each exchange level and protocol. */
import type { Request } from '../ccid/bulk-pair';
import type { Call } from '../ccid/call';
import type { Reply } from '../ccid/messages';
import type { SlotProfile } from '../discovery/profile';

/** The slot, as far as a transport needs it. */
export interface TransportSlot {
  readonly profile: SlotProfile;
  send(request: Request, call: Call): Promise<Reply>;
}

/** A command that the PIN pad completes. */
export interface PinCommand {
  /** The abData of the Secure message. */
  encode(bTeoPrologue?: Buffer): Buffer;
  /** The length of the template, and of the longest command that can come of it. */
  length: number;
  maxLength: number;
  /** How long the user may take. */
  entryMs: number;
  /** Gets the failure of the Secure message itself, and says whether the pad sent nothing. */
  onFailure(error: unknown): boolean;
  /** Set by a transport that can tell that the response is the pad's own, not the card's. */
  answeredByPad?: boolean;
}

export interface Transport {
  /** One command and its first response. */
  transmit(bytes: Buffer, call: Call): Promise<Buffer>;
  secure(command: PinCommand, call: Call): Promise<Buffer>;
}
