import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';
import { dirname } from 'node:path';
import { expect } from 'chai';
import fc from 'fast-check';
import { servePcsc } from '../../../lib/pcsc/index';
import { rejectsCode, seeded } from '../../support/assertions';
import { dist } from '../../support/built';
import { until } from '../../support/readers';
import { Client, Handle, LOGIN, padded, useServers, words } from './support';

const READ = '00b0000002';
const modeOf = (file) => fs.statSync(file).mode & 0o777;

describe('the PC/SC server: its socket', () => {
  const { serve, listen, socketPath, undo } = useServers();

  it('is private from the moment that it exists, whatever the umask', async () => {
    const path = socketPath();
    const [umask, { linkSync }] = [process.umask(0), fs];
    let modes;
    fs.linkSync = (from, to) => {
      modes = [fs.existsSync(path), modeOf(dirname(from)), modeOf(from)];
      expect(dirname(dirname(from))).to.equal(dirname(path));
      linkSync(from, to);
    };
    undo.push(() => Object.assign(fs, { linkSync }) && process.umask(umask));
    const { server } = await listen({ path, readers: [] });
    expect([...modes, modeOf(path)]).to.deep.equal([false, 0o700, 0o600, 0o600]);
    expect(fs.readdirSync(dirname(path))).to.deep.equal(['pcsc']);
    await server.close();
    expect(fs.readdirSync(dirname(path))).to.deep.equal([]);
  });

  it('can be given to a group', async () => {
    const umask = process.umask(0o077);
    undo.push(() => process.umask(umask));
    const path = `${socketPath()}/new/pcsc`;
    const { server } = await listen({ path, group: process.getgid(), readers: [] });
    expect(modeOf(dirname(path))).to.equal(0o755);
    expect([modeOf(server.path), fs.statSync(server.path).gid]).to.eql([0o660, process.getgid()]);
    await rejectsCode(listen({ group: 'no-such', readers: [] }), 'INVALID_ARGUMENT', /no group/);
  });

  it('never takes over a live socket or another file, and replaces a stale socket', async () => {
    const path = socketPath();
    const other = createServer((socket) => socket.on('error', () => {}).end('mine')).listen(
      `${path}2`,
    );
    fs.linkSync(`${path}2`, path);
    await rejectsCode(listen({ path, readers: [] }), 'FILE_ERROR', /another server is listening/);
    expect(String(await new Client(path).read(4))).to.equal('mine');
    await once(other.close(), 'close');
    const both = await Promise.allSettled([1, 2].map(() => listen({ path, readers: [] })));
    expect(both.map(({ status }) => status)).to.have.members(['fulfilled', 'rejected']);
    expect((await new Client(path).establish()).context).to.be.above(0);

    fs.writeFileSync(`${path}3`, 'kept');
    await rejectsCode(listen({ path: `${path}3`, readers: [] }), 'FILE_ERROR', /other than a/);
    expect(fs.readFileSync(`${path}3`, 'utf8')).to.equal('kept');
  });

  it("leaves a successor's socket alone", async () => {
    const { server } = await listen({ readers: [] });
    fs.rmSync(server.path);
    const { client } = await listen({ path: server.path, readers: [] });
    await server.close();
    expect((await client()).context).to.be.above(0);
  });

  it('refuses bad options, and a reader that is served already', async () => {
    const path = socketPath();
    for (const options of [{ path: '\0abstract' }, { path: 1 }, { port: 1 }, { readers: [{}] }])
      await rejectsCode(servePcsc({ path, ...options }), 'INVALID_ARGUMENT');
    await rejectsCode(servePcsc({ path: path.padEnd(110, 'x') }), 'FILE_ERROR', /3 bytes too long/);
    const { reader, handle } = await serve();
    await rejectsCode(servePcsc({ path, readers: [reader] }), 'READER_BUSY');
    expect(fs.existsSync(path)).to.equal(false);
    expect((await handle()).rv).to.equal('ok');
  });

  it('is not loaded by the driver, and lets the process exit', () => {
    const script = `
      require('./lib');
      console.log(Object.keys(require.cache).filter((file) => file.includes('/lib/pcsc/')).length);
      require('./lib/pcsc').servePcsc({ readers: [] }).then((it) => (console.log(it.path), it.close()));`;
    const env = { ...process.env, PCSCLITE_CSOCK_NAME: socketPath() };
    const { stdout, status } = spawnSync(process.execPath, ['-e', script], { cwd: dist(), env });
    expect([String(stdout), status]).to.deep.equal([`0\n${env.PCSCLITE_CSOCK_NAME}\n`, 0]);
  }).timeout(60_000);
});

describe('the PC/SC server: clients that misbehave', () => {
  const { serve } = useServers();

  const BREACHES = {
    'unknown command 63h': (it) => it.client.send(0x63),
    'a size of 4294967295 bytes': (it) => it.client.socket.write(words(2 ** 32 - 1, 0x09)),
    'a command of 65549 bytes': (it) => it.client.send(0x09, it.id, 2, 8, 65_549, 2, 8, 2, 0),
    'an attribute 265 bytes': (it) => it.client.send(0x0f, it.id, 1, padded('', 264), 265, 0),
    'not its own': (it, other) => new Handle(it.client, other.id, 2).transmit(LOGIN).catch(Boolean),
    'ahead of the replies': (it) =>
      it.client.socket.write(Buffer.alloc(1_000_000).fill(words(0, 0x12))),
  };
  for (const [reason, commit] of Object.entries(BREACHES)) {
    it(`drops one for: ${reason}`, async () => {
      const { handle, errors, seen } = await serve();
      const [bad, good] = [await handle(), await handle()];
      commit(bad, good);
      await bad.client.closed;
      expect(await good.transmit(READ)).to.equal('00009000');
      expect(errors.map(({ message }) => message).join()).to.include(reason);
      expect(seen).to.deep.equal(['cold', READ]);
    });
  }

  it('drops the slow, the silent and the deaf after 5 s, and serves the others meanwhile', async () => {
    const { handle, client, server, errors } = await serve();
    const [good, slow, deaf] = [await handle(), await client(), await client()];
    const silent = new Client(server.path);
    slow.socket.write(words(8, 0x02).subarray(0, 3));
    const trickle = setTimeout(() => slow.socket.write(Buffer.alloc(1)), 3000);
    deaf.socket.pause().write(Buffer.alloc(80_000).fill(words(0, 0x12)));
    expect(await good.transmit(READ)).to.equal('00009000');
    expect(errors).to.deep.equal([]);
    await Promise.all([slow.closed, silent.closed]);
    clearTimeout(trickle);
    await until(() => errors.length === 3);
    deaf.kill();
    expect(errors.map(({ message }) => /because it (.*) within 5 s/.exec(message)[1])).members([
      'did not finish its request',
      'did not establish a context',
      'did not read its reply',
    ]);
    expect(await good.transmit(READ)).to.equal('00009000');
  }).timeout(30_000);

  it('takes 200 clients, and 200 handles of each', async () => {
    const { client, server, errors } = await serve();
    const clients = [];
    while (clients.length < 200) clients.push(await client());
    await new Client(server.path).closed;
    expect(errors[0].message).to.match(/200 were connected/);
    for (let i = 0; i < 200; i++) expect((await clients[0].connect()).rv).to.equal('ok');
    expect((await clients[0].connect()).rv).to.equal('no memory');
  });

  it('outlives random bytes, and random requests on a real handle', async () => {
    const { handle, client, errors, device } = await serve();
    device.on('keypad', () => device.keypad.press('cancel'));
    const SIZES = { 1: 3, 2: 2, 4: 38, 5: 6, 6: 3, 7: 2, 8: 3, 9: 8, 10: 6, 11: 2, 13: 2, 15: 70 };
    const word = fc.oneof({ weight: 9, arbitrary: fc.nat(4) }, { weight: 1, arbitrary: fc.nat() });
    const request = fc.tuple(
      fc.constantFrom(5, 6, 7, 8, 9, 10, 11, 15, 1, 2, 4, 13, 18, 19, 20, 21, 22, 23),
      fc.array(word, { minLength: 70, maxLength: 70 }),
    );
    await fc.assert(
      fc.asyncProperty(fc.array(request), fc.uint8Array(), async (requests, junk) => {
        const { client: bad, id } = await handle();
        for (const [command, fields] of requests) {
          bad.send(command, ...[id, ...fields].slice(0, SIZES[command] ?? 0));
          const dataLength = { 9: fields[2], 10: fields[1] }[command] ?? 0;
          bad.socket.write(Buffer.alloc(Math.min(dataLength, 4), junk[0]));
        }
        bad.socket.write(Buffer.concat([junk, Buffer.alloc(300, 0xff)]));
        await bad.closed;
        const watching = await client();
        while ((await watching.states())[0].sharing !== 0);
        watching.kill();
      }),
      seeded(150),
    );
    expect(await (await handle(1)).transmit(READ)).to.equal('00009000');
    expect(errors.filter(({ cause }) => cause instanceof TypeError)).to.deep.equal([]);
  }).timeout(30_000);
});
