/** A way to talk to a card. Each runs in a process of its own, and loads nothing of the others. */
export interface Connection {
  /** One command and its first response, as the contender gives it: 61xx is not followed. */
  transmit(command: Buffer): Promise<Buffer | { data: Buffer; sw: number }>;
  close(): Promise<unknown>;
}

export interface Target {
  vendorId: number;
  /** Part of the name that pcscd gives the reader. */
  name: string;
}

export interface Contender {
  connect(target: Target): Promise<Connection>;
}

/** What PC/SC callers have to allow for a response: a short one, or the benchmark's long one. */
export function responseLength(command: Buffer): number {
  return command.length === 7 ? command.readUInt16BE(5) + 2 : 258;
}
