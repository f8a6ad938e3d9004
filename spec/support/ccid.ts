import { run } from '../../tools/ccid/program';

/** Runs `ccid` in this process, which is far quicker than starting one. It must not read standard input. */
export async function ccidHere(args) {
  const result = { status: 0, stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    process[name].write = (text) => ((result[name] += text), true);
  try {
    await run(args);
    result.status = process.exitCode ?? 0;
    return result;
  } finally {
    process.exitCode = undefined;
    delete process.stdout.write;
    delete process.stderr.write;
  }
}
