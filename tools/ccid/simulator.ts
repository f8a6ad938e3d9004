/** From the options to a simulated reader with its card. */
import { readFileSync } from 'node:fs';
import { CcidError } from '../../lib/index';
import {
  type PivCardOptions,
  serveVpcd,
  simulate,
  simulateCard,
  type SimulatedReader,
  simulatePivCard,
} from '../../lib/simulator/index';
import type { ReaderOptions } from './options';
import { closeAtFinish, note, UsageError } from './output';
import { decodeText } from './script-file';

export async function simulatorFor(options: ReaderOptions): Promise<SimulatedReader> {
  const { model, protocol, card, cardKey, vpcdPort } = options;
  if (cardKey && card !== 'piv') throw new UsageError('--card-key needs --card piv');
  if (vpcdPort !== undefined && card !== 'vpcd')
    throw new UsageError('--vpcd-port needs --card vpcd');
  if (vpcdPort !== undefined && vpcdPort > 0xffff)
    throw new UsageError('--vpcd-port is at most 65535');
  if (card === 'piv')
    return simulate(model, { card: simulatePivCard({ protocol, ...keysIn(cardKey) }) });
  if (card !== 'vpcd') return simulate(model, { card: simulateCard({ protocol }) });
  const reader = simulate(model, { card: null });
  const server = await serveVpcd(reader, { port: vpcdPort });
  closeAtFinish(server);
  note(`Listening for a vpcd card on 127.0.0.1 port ${server.port}.`);
  return reader;
}

function keysIn(assignments: string[] = []): PivCardOptions {
  const keys: Record<string, string> = {};
  const certificates: Record<string, string> = {};
  for (const assignment of assignments) {
    const [, slot, file] = /^(9[acde])=(.+)/is.exec(assignment) ?? [];
    if (!slot || !file)
      throw new UsageError(
        '--card-key takes a slot of 9A, 9C, 9D and 9E and a file, such as 9A=key.pem',
      );
    const text = (keys[slot.toUpperCase()] = readText(file));
    if (text.includes('-----BEGIN CERTIFICATE-----')) certificates[slot.toUpperCase()] = text;
  }
  return { keys, certificates };
}

function readText(file: string): string {
  try {
    return decodeText(readFileSync(file));
  } catch (cause) {
    throw new CcidError('FILE_ERROR', `Cannot read the key: ${(cause as Error).message}`, {
      cause,
    });
  }
}
