import { openReader } from '../../../lib/index';
import type { Connection, Target } from './contender';

const RAW = { raw: true };

export async function connect({ vendorId }: Target): Promise<Connection> {
  const reader = await openReader({ vendorId });
  const card = await reader.connect();
  return { transmit: (command) => card.transmit(command, RAW), close: () => reader.close() };
}
