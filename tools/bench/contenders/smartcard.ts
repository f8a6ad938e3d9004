import { type Connection, responseLength, type Target } from './contender';

interface Card {
  transmit(command: Buffer, options: { maxRecvLength: number }): Promise<Buffer>;
  disconnect(disposition: number): void;
}

interface Smartcard {
  Context: new () => {
    listReaders(): { name: string; connect(share: number, protocols: number): Promise<Card> }[];
  };
}

const [EXCLUSIVE, T0_OR_T1, UNPOWER] = [1, 3, 2];

export async function connect({ name }: Target): Promise<Connection> {
  const context = new (require('smartcard') as Smartcard).Context();
  const card = await context
    .listReaders()
    .find((reader) => name.test(reader.name))
    ?.connect(EXCLUSIVE, T0_OR_T1);
  if (!card) throw new Error('The reader is missing');
  return {
    transmit: (command) => card.transmit(command, { maxRecvLength: responseLength(command) }),
    // Naming the context here keeps it from being collected while the card is in use.
    close: () => Promise.resolve(context).then(() => card.disconnect(UNPOWER)),
  };
}
