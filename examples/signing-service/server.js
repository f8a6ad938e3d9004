// The service in one process.
import { listen, stopListening } from './http.js';
import { onStop, port, readerOptions } from './options.js';
import { Signer } from './signer.js';

const signer = new Signer(readerOptions());
const server = await listen(signer, port);
onStop(() => {
  stopListening(server);
  signer.close();
});
console.log(`http://127.0.0.1:${server.address().port}/sign`);
