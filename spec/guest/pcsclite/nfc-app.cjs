/** An application of nfc-pcsc that knows nothing of usb-ccid. It closes on SIGINT. */
const { NFC } = require('nfc-pcsc');

const nfc = new NFC();
nfc.on('error', (error) => console.log(`error ${error.message}`));
nfc.on('reader', (reader) => {
  const say = (text) => console.log(`${/ACR83/.test(reader.name) ? 'ACR83' : 'QEMU'} ${text}`);
  reader.autoProcessing = false;
  reader.on('card', async ({ atr }) => {
    let reply = await reader.transmit(Buffer.from('00a4040007a000000079010000', 'hex'), 258);
    if (reply.length === 2 && reply[0] === 0x61)
      reply = await reader.transmit(Buffer.of(0x00, 0xc0, 0x00, 0x00, reply[1]), 258);
    say(`card ${atr.toString('hex')} ${reply.toString('hex')}`);
  });
  reader.on('card.off', () => say('card.off'));
  reader.on('error', (error) => say(`error ${error.message}`));
  reader.on('end', () => say('end'));
  say('reader');
});
process.once('SIGINT', () => nfc.close());
