// POST /sign, with the message as the body. Whoever can connect can cause a prompt, so it stays on loopback.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';

const MAX_MESSAGE_LENGTH = 1024 * 1024;

const HTTP_STATUS = {
  signed: 200,
  'pin-wrong': 403,
  'pin-blocked': 403,
  'pin-cancelled': 409,
  'pin-timeout': 409,
  'card-pulled': 409,
  'reader-unplugged': 503,
  'not-ready': 503,
  aborted: 503,
};

export async function listen(signer, port) {
  const server = createServer((request, response) =>
    answer(signer, request, response).catch(() => response.destroy()),
  );
  await once(server.listen(port, '127.0.0.1'), 'listening');
  return server;
}

/** Lets the answers that are under way go out, and then drops whoever is still sending. */
export function stopListening(server) {
  server.close();
  setTimeout(() => server.closeAllConnections(), 1000).unref();
}

async function answer(signer, request, response) {
  // So that no idle connection holds up a shutdown.
  response.setHeader('connection', 'close');
  if (request.method !== 'POST' || request.url !== '/sign') return response.writeHead(404).end();
  // A web page must not be able to ask for a signature.
  if (request.headers.origin) return response.writeHead(403).end();
  if (!(request.headers['content-length'] <= MAX_MESSAGE_LENGTH))
    return response.writeHead(413).end();
  // A client that hangs up takes its prompt with it.
  const hangUp = new AbortController();
  response.on('close', () => hangUp.abort());
  const result = await signer.sign(await buffer(request), hangUp.signal);
  response.writeHead(HTTP_STATUS[result.status] ?? 500, { 'content-type': 'application/json' });
  response.end(`${JSON.stringify(result)}\n`);
}
