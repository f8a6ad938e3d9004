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
  return isNextTickFake() ? gunzipWhole(chunks, onCut) : gunzipInSteps(chunks, onCut);
}

async function* gunzipWhole(
  chunks: AsyncIterable<Buffer>,
  onCut: () => void,
): AsyncGenerator<Buffer, void> {
  const parts: Buffer[] = [];
  let length = 0;
  for await (const chunk of chunks) {
    if ((length += chunk.length) > MAX_WHOLE_LENGTH) throw tooLarge();
    parts.push(chunk);
  }
  const whole = unpack(Buffer.concat(parts.splice(0)), onCut);
  for (let at = 0; at < whole.length; at += OUTPUT_LENGTH)
    yield whole.subarray(at, at + OUTPUT_LENGTH);
}

function unpack(packed: Buffer, onCut: () => void, finishFlush = constants.Z_FINISH): Buffer {
  try {
    return gunzipSync(packed, { finishFlush, maxOutputLength: MAX_WHOLE_LENGTH });
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    if (code === 'ERR_BUFFER_TOO_LARGE') throw tooLarge();
    if (code !== 'Z_BUF_ERROR' || finishFlush !== constants.Z_FINISH) throw damaged(cause);
  }
  // Only the strict reading notices a cut, and only the lenient one gives what came before it.
  onCut();
  return unpack(packed, onCut, constants.Z_SYNC_FLUSH);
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
  else if (failure) throw damaged(failure);
}

function damaged(cause: unknown): CcidError {
  const message = `The gzipped capture is damaged: ${messageOf(cause)}. Copy it again.`;
  return new CcidError('INVALID_CAPTURE', message, { cause });
}

function tooLarge(): CcidError {
  return new CcidError(
    'INVALID_CAPTURE',
    `The gzipped capture holds more than ${MAX_WHOLE_LENGTH / 2 ** 20} MiB, the most that is unpacked under fake timers. Unpack it first.`,
  );
}
