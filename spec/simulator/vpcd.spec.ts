import { once } from 'node:events';
import { connect } from 'node:net';
import { expect } from 'chai';
import { serveVpcd } from '../../lib/simulator/index';
import { bytes, rejectsCode } from '../support/assertions';
import { useReaders } from '../support/readers';

/** A card that echoes commands, a byte at a time. INS EE makes it leave, and EF answer twice. */
function virtualCard(port) {
  const seen = [];
  const socket = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
  const send = (message) =>
    Buffer.of(0, message.length, ...message).forEach((it) => socket.write(Buffer.of(it)));
  let unread = Buffer.alloc(0);
  socket.on('data', (chunk) => {
    for (unread = Buffer.concat([unread, chunk]); unread.length > 1 + unread[1];) {
      const message = unread.subarray(2, 2 + unread[1]);
      unread = unread.subarray(2 + message.length);
      seen.push(message.toString('hex'));
      if (message.length === 1 && message[0] === 4) send(bytes('3b80 0181'));
      if (message[1] === 0xee) socket.destroy();
      else if (message.length > 1) send(Buffer.concat([message, bytes('9000')]));
      if (message[1] === 0xef) send(bytes('6f00'));
    }
  });
  return { socket, seen };
}

describe('the vpcd bridge', () => {
  const { open, keep } = useReaders();

  async function start() {
    const opened = await open('acr83', null);
    const server = keep(await serveVpcd(opened.device, { port: 0 }));
    return {
      ...opened,
      server,
      ...virtualCard(server.port),
      card: await opened.reader.waitForCard(),
    };
  }

  it('passes on power, resets and commands, to one card at a time', async () => {
    const { card, seen, server } = await start();
    expect(card.atr.toString('hex')).to.equal('3b800181');
    await card.reset();
    await once(virtualCard(server.port).socket, 'close');
    expect((await card.transmit('00b0000001')).data.toString('hex')).to.equal('00b0000001');
    expect(seen).to.deep.equal(['04', '00', '01', '02', '00b0000001']);
  });

  it('takes the card out when it leaves, and lets the next one in', async () => {
    const { card, reader, server } = await start();
    await rejectsCode(card.transmit('00ee0000'), 'CARD_REMOVED');
    virtualCard(server.port);
    await reader.waitForCard();
    await Promise.all([server.close(), once(reader, 'cardRemoved')]);
  });

  it('drops a card that answers unasked', async () => {
    const { card, reader } = await start();
    await Promise.all([card.transmit('00ef0000').catch(() => {}), once(reader, 'cardRemoved')]);
  });

  it('refuses a port that is taken, and other devices', async () => {
    const { device, server } = await start();
    await rejectsCode(serveVpcd(device, { port: server.port }), 'INVALID_ARGUMENT', /another port/);
    await rejectsCode(serveVpcd({}), 'INVALID_ARGUMENT', /simulate/);
  });
});
