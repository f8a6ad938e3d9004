import { expect } from 'chai';
import fc from 'fast-check';
import { once } from 'node:events';
import { connect } from 'node:net';
import { serveUsbIp, simulate } from '../../../lib/simulator';
import { bytes, rejectsCode, seeded } from '../../support/assertions';
import { hex, message } from '../support';

const words = (...values) => Buffer.from(new Uint32Array(values).buffer).swap32();
const importing = (busId) => Buffer.concat([bytes('0111 8003 00000000'), Buffer.from(busId)], 40);
const submit = (seqnum, direction, ep, length, setup = '00'.repeat(8)) =>
  Buffer.concat([words(1, seqnum, 0, direction, ep, 0, length, 0, 0, 0), bytes(setup)]);
const unlink = (seqnum, target) => Buffer.concat([words(2, seqnum, 0, 0, 0, target)], 48);

describe('the USB/IP server', () => {
  let devices, server;
  beforeEach(async () => {
    devices = [simulate('acr83', { serial: 'S1' }), simulate('acr83-tpdu')];
    server = await serveUsbIp(devices, { port: 0 });
  });
  afterEach(() => server.close());

  function client(...requests) {
    const socket = connect({ port: server.port, host: server.host, noDelay: true });
    let received = Buffer.alloc(0);
    socket.on('data', (chunk) => (received = Buffer.concat([received, chunk])));
    socket.on('error', () => {});
    const closed = new Promise((resolve) => socket.on('close', () => resolve(received)));
    const send = (...parts) => socket.write(Buffer.concat(parts));
    async function take(length) {
      while (received.length < length) await once(socket, 'data');
      const taken = received.subarray(0, length);
      received = received.subarray(length);
      return taken;
    }
    async function urb(isIn = true) {
      const head = await take(48);
      const [command, seqnum, status, length] = [0, 4, 20, 24].map((at) => head.readInt32BE(at));
      return { command, seqnum, status, data: hex(await take(isIn ? length : 0)) };
    }
    send(...requests);
    return { socket, closed, send, take, urb };
  }

  async function attached(busId = '1-1') {
    const kernel = client(importing(busId));
    expect(hex(await kernel.take(8))).to.equal('0111000300000000');
    await kernel.take(312);
    return kernel;
  }
  const importStatus = async (busId) => (await client(importing(busId)).take(8)).readUInt32BE(4);

  it('listens on loopback and lists the devices that are plugged in', async () => {
    expect(server).to.deep.include({ host: '127.0.0.1', busIds: ['1-1', '1-2'] });
    devices[0].unplug();
    const list = await client(bytes('0111 8005 00000000')).closed;
    expect(hex(list.subarray(0, 12))).to.equal('011100050000000000000001');
    expect(list.toString('latin1', 268, 272)).to.equal('1-2\0');
    expect(hex(list.subarray(308))).to.equal('00000002072F90D2010000000001010100000000');
  });

  it('answers standard requests from the descriptors', async () => {
    const kernel = await attached();
    const ask = (setup, length = 255) => (
      kernel.send(submit(1, 1, 0, length, setup)),
      kernel.urb()
    );
    expect((await ask('8006 0001 0000 0800')).data).to.equal('1201100100000040');
    expect((await ask('8006 0002 0000 FF00')).data).to.equal(
      hex(devices[0].descriptors.configuration),
    );
    expect((await ask('8006 0003 0000 FF00')).data).to.equal('04030904');
    expect((await ask('8006 0303 0904 FF00')).data).to.equal('060353003100');
    expect((await ask('8006 0006 0000 0A00')).status).to.equal(-32);
  });

  it('queues reads, and unlinks waiting, running and finished ones', async () => {
    const kernel = await attached();
    kernel.send(
      submit(1, 1, 1, 64),
      submit(2, 1, 1, 64),
      submit(3, 1, 1, 64),
      unlink(4, 2),
      unlink(5, 1),
    );
    expect(await kernel.urb()).to.include({ command: 4, seqnum: 4, status: -104 });
    expect(await kernel.urb()).to.include({ command: 4, seqnum: 5, status: -104 });
    kernel.send(submit(6, 0, 1, 10), message(0x65));
    const both = await kernel.take(48 + 48 + 10);
    expect(hex(both)).to.contain('81000000000000010000');
    kernel.send(unlink(7, 3));
    expect(await kernel.urb()).to.include({ command: 4, seqnum: 7, status: 0 });
  });

  it('gives a device to one client, drops it on unplug, and serves the next', async () => {
    const kernel = await attached();
    expect([await importStatus('1-1'), await importStatus('1-9')]).to.deep.equal([2, 4]);
    devices[0].unplug();
    await kernel.closed;
    expect(await importStatus('1-1')).to.equal(4);
    devices[0].plug();
    expect(await importStatus('1-1')).to.equal(0);
  });

  it('drops a client that asks for too much', async () => {
    const greedy = await attached('1-1');
    greedy.send(submit(1, 0, 1, 2 ** 31));
    const eager = await attached('1-2');
    eager.send(...Array.from({ length: 100 }, (_, i) => submit(i, 1, 1, 64)));
    expect(await Promise.all([greedy.closed, eager.closed])).to.deep.equal([bytes(''), bytes('')]);
  });

  it('frees its devices when it closes', async () => {
    const kernel = await attached();
    kernel.send(submit(1, 1, 1, 64));
    await server.close();
    await kernel.closed;
    await devices[0].claim(0);
    expect(devices[0].listenerCount('unplug')).to.equal(0);
  });

  it('refuses bad arguments and a port that is taken', async () => {
    await rejectsCode(serveUsbIp([], { port: 0 }), 'INVALID_ARGUMENT');
    await rejectsCode(serveUsbIp({}, { port: 0 }), 'INVALID_ARGUMENT', /simulate/);
    await rejectsCode(
      serveUsbIp(simulate(), { port: server.port }),
      'INVALID_ARGUMENT',
      /EADDRINUSE/,
    );
  });

  it('survives any bytes', async () => {
    const noise = fc.uint8Array({ maxLength: 100, size: 'max' });
    const plausible = fc
      .tuple(
        fc.nat(3),
        fc.nat(1),
        fc.nat(3),
        fc.nat(70),
        fc.uint8Array({ minLength: 8, maxLength: 8 }),
      )
      .map(([seqnum, direction, ep, length, setup]) =>
        Buffer.concat(
          [submit(seqnum, direction, ep, length, hex(setup))],
          48 + (direction ? 0 : length),
        ),
      );
    const unlinks = fc.nat(3).map((target) => unlink(9, target));
    const parts = fc.array(fc.oneof(plausible, plausible, unlinks, noise));
    const property = fc.asyncProperty(fc.boolean(), parts, async (imports, rest) => {
      const { socket, closed } = client(...(imports ? [importing('1-1')] : []), ...rest);
      socket.end();
      await closed;
      const next = await attached();
      next.socket.end();
      await next.closed;
    });
    await fc.assert(property, seeded(150));
  });
});
