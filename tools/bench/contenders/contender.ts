/** A way to talk to a card. Each runs in a process of its own, and loads nothing of the others. */
export interface Connection {
  /** One command and its first response, as the contender gives it: 61xx is not followed. */
  transmit(command: Buffer): Promise<Buffer | { data: Buffer; sw: number }>;
  close(): Promise<unknown>;
}

export interface Target {
  vendorId: number;
  /** Fits the name that pcscd gives the reader, and ours. */
  name: RegExp;
  /** What the bare loop would have to find out. */
  bulkIn: number;
  bulkOut: number;
  isT1: boolean;
}

export interface Contender {
  connect(target: Target): Promise<Connection>;
  /** Sends the command to each card that is inserted, and calls back when it has been answered. */
  greetCards?(target: Target, command: Buffer, onAnswer: () => void): Promise<void>;
}

/** What PC/SC callers have to allow for a response: a short one, or the benchmark's long one. */
export function responseLength(command: Buffer): number {
  return command.length === 7 ? command.readUInt16BE(5) + 2 : 258;
}
