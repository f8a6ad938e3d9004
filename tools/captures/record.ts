/** Records the sessions of the simulated ACR83 into a folder. Usage: record FOLDER */
import path from 'node:path';
import { openReader } from '../../lib/index';
import { SESSIONS } from './sessions';

async function main(folder: string): Promise<void> {
  for (const session of SESSIONS) {
    const device = session.stage?.();
    if (!device) continue;
    const reader = await openReader({ device, record: path.join(folder, session.file) });
    await session.run(reader, device).finally(() => reader.close());
  }
}

void main(process.argv[2] ?? 'captures');
