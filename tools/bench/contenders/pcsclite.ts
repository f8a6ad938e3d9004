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

export async function connect({ name }: Target): Promise<Connection> {
  const pcsc = (require('@pokusew/pcsclite') as () => NodeJS.EventEmitter)();
  const reader = await new Promise<PcscReader>((resolve) =>
    pcsc.on('reader', (each: PcscReader) => each.name.includes(name) && resolve(each)),
  );
  await once(reader, 'status');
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
