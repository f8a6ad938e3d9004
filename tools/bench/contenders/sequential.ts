/** The bare loop with the transfers that the driver uses on an ACR83: the write, one packet, the rest. */
import { usb } from 'usb';
import { bareLoop, type Transfers } from './bare-loop';
import type { Connection, Target } from './contender';

const PACKET_SIZE = 64;

const inSequence: Transfers = (transfer, onReply) => {
  const incoming = Buffer.alloc(1024);
  const [first, rest] = [incoming.subarray(0, PACKET_SIZE), incoming.subarray(PACKET_SIZE)];
  const write = transfer('bulkOut', () => readFirst.submit(first));
  const readFirst = transfer('bulkIn', (_error, _bytes, length) => {
    if (length === PACKET_SIZE) readRest.submit(rest);
    else onReply(incoming.subarray(10, length));
  });
  const readRest = transfer('bulkIn', (_error, _bytes, length) =>
    onReply(incoming.subarray(10, PACKET_SIZE + length)),
  );
  return (message) => write.submit(message);
};

export function connect(target: Target): Promise<Connection> {
  return bareLoop(usb, target, inSequence);
}
