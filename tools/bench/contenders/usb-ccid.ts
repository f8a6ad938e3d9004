import { openReader } from '../../../lib/index';
import type { Connection, Target } from './contender';

const RAW = { raw: true };

export async function connect({ vendorId }: Target): Promise<Connection> {
  const reader = await openReader({ vendorId });
  const card = await reader.connect();
  return { transmit: (command) => card.transmit(command, RAW), close: () => reader.close() };
}

export async function greetCards(
  { vendorId }: Target,
  command: Buffer,
  onAnswer: () => void,
): Promise<void> {
  const reader = await openReader({ vendorId });
  reader.on('card', () => {
    void reader
      .connect()
      .then((card) => card.transmit(command, RAW))
      .then(onAnswer);
  });
}
