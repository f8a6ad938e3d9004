/** Unpacks gzip of any number of members, and keeps all that a cut file holds. */
import { constants, createGunzip, gunzipSync } from 'node:zlib';
import { isNextTickFake } from '../../clock';
import { CcidError, messageOf } from '../../errors';

/** How much is unpacked at a time. It can grow a thousandfold. */
const STEP_LENGTH = 32 * 1024;
const OUTPUT_LENGTH = 256 * 1024;

/** The most that is unpacked without a stream. */
const MAX_WHOLE_LENGTH = 256 * 1024 * 1024;

export function gunzip(
  chunks: AsyncIterable<Buffer>,
  onCut: () => void,
): AsyncGenerator<Buffer, void> {
  return isNextTickFake() ? gunzipWhole(chunks) : gunzipInSteps(chunks, onCut);
}

async function* gunzipWhole(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer, void> {
  const packed: Buffer[] = [];
  for await (const chunk of chunks) packed.push(chunk);
  let whole: Buffer;
  try {
    whole = gunzipSync(Buffer.concat(packed), {
      finishFlush: constants.Z_SYNC_FLUSH,
      maxOutputLength: MAX_WHOLE_LENGTH,
    });
  } catch (cause) {
    const message = `The gzipped capture is damaged, or too large to unpack under fake timers: ${messageOf(cause)}. Unpack it first.`;
    throw new CcidError('INVALID_CAPTURE', message, { cause });
  }
  for (let at = 0; at < whole.length; at += OUTPUT_LENGTH)
    yield whole.subarray(at, at + OUTPUT_LENGTH);
}

async function* gunzipInSteps(
  chunks: AsyncIterable<Buffer>,
  onCut: () => void,
): AsyncGenerator<Buffer, void> {
  // Driven by hand, since a stream that fails drops what it has buffered.
  const output: Buffer[] = [];
  let failure: NodeJS.ErrnoException | undefined;
  let wake = (): void => undefined;
  const stream = createGunzip({ chunkSize: OUTPUT_LENGTH })
    .on('data', (chunk: Buffer) => output.push(chunk))
    .on('error', (error) => (failure = error))
    .on('close', () => wake());
  const feed = (input?: Buffer): Promise<void> =>
    new Promise((resolve) => {
      wake = resolve;
      if (stream.closed) resolve();
      else if (input) stream.write(input, (error) => error ?? resolve());
      else stream.end();
    });
  try {
    for await (const chunk of chunks) {
      for (let at = 0; at < chunk.length && !failure; at += STEP_LENGTH) {
        await feed(chunk.subarray(at, at + STEP_LENGTH));
        yield* output.splice(0);
      }
      if (failure) break;
    }
    await feed();
    yield* output;
  } finally {
    stream.destroy();
  }
  if (failure?.code === 'Z_BUF_ERROR') onCut();
  else if (failure) {
    const message = `The gzipped capture is damaged: ${messageOf(failure)}. Copy it again.`;
    throw new CcidError('INVALID_CAPTURE', message, { cause: failure });
  }
}
