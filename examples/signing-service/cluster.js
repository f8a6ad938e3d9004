// The service in several processes. Only one can own the reader, so the workers ask the primary.
import cluster from 'node:cluster';
import { once } from 'node:events';
import { listen, stopListening } from './http.js';
import { onStop, port, readerOptions } from './options.js';
import { Signer } from './signer.js';

const WORKERS = 2;

async function primary() {
  const signer = new Signer(readerOptions());
  cluster.setupPrimary({ serialization: 'advanced' });
  const workers = Array.from({ length: WORKERS }, () => serveWorker(cluster.fork(), signer));
  const stop = () => signer.close().then(() => workers.forEach((each) => each.process.kill()));
  onStop(stop);
  cluster.once('exit', (_, status) => {
    process.exitCode = status ?? 1;
    stop();
  });
  const [[address]] = await Promise.all(workers.map((worker) => once(worker, 'listening')));
  console.log(`http://127.0.0.1:${address.port}/sign`);
}

function serveWorker(worker, signer) {
  const requests = new Map();
  worker.on('exit', () => requests.forEach((request) => request.abort()));
  return worker.on('message', async ({ id, message }) => {
    if (!message) return requests.get(id)?.abort();
    requests.set(id, new AbortController());
    const result = await signer.sign(message, requests.get(id).signal);
    requests.delete(id);
    if (worker.isConnected()) worker.send({ id, result });
  });
}

async function worker() {
  const waiting = new Map();
  let latestId = 0;
  process.on('message', ({ id, result }) => waiting.get(id)?.(result));
  async function sign(message, signal) {
    const id = ++latestId;
    signal.addEventListener('abort', () => process.connected && process.send({ id }));
    process.send({ id, message });
    return new Promise((resolve) => waiting.set(id, resolve)).finally(() => waiting.delete(id));
  }
  const server = await listen({ sign }, port);
  server.once('close', () => process.exit());
  // Ctrl-C and the primary may both send a signal.
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stopListening(server));
}

await (cluster.isPrimary ? primary() : worker());
