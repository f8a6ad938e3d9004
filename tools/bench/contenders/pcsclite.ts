import { once } from 'node:events';
import { promisify } from 'node:util';
import { type Connection, responseLength, type Target } from './contender';

type Callback<T> = (error: Error | null, result: T) => void;

interface PcscReader extends NodeJS.EventEmitter {
  name: string;
  connect(options: object, callback: Callback<number>): void;
  transmit(data: Buffer, maxLength: number, protocol: number, callback: Callback<Buffer>): void;
  disconnect(callback: Callback<void>): void;
}

const PRESENT = 0x20;

function find({ name }: Target): Promise<PcscReader> {
  const pcsc = (require('@pokusew/pcsclite') as () => NodeJS.EventEmitter)();
  return new Promise((resolve) =>
    pcsc.on('reader', (each: PcscReader) => name.test(each.name) && resolve(each)),
  );
}

export async function connect(target: Target): Promise<Connection> {
  const reader = await find(target);
  await once(reader, 'status');
  return connectTo(reader);
}

export async function greetCards(
  target: Target,
  command: Buffer,
  onAnswer: () => void,
): Promise<void> {
  const reader = await find(target);
  let connection: Promise<Connection> | undefined;
  reader.on('status', ({ state }: { state: number }) => {
    if (!(state & PRESENT)) {
      void connection?.then((old) => old.close());
      connection = undefined;
    } else if (!connection) {
      connection = connectTo(reader);
      void connection.then((card) => card.transmit(command)).then(onAnswer);
    }
  });
}

async function connectTo(reader: PcscReader): Promise<Connection> {
  const protocol = await promisify(reader.connect.bind(reader))({});
  return {
    transmit: (command) =>
      new Promise((resolve, reject) =>
        reader.transmit(command, responseLength(command), protocol, (error, response) =>
          error ? reject(error) : resolve(response),
        ),
      ),
    close: promisify(reader.disconnect.bind(reader)),
  };
}
