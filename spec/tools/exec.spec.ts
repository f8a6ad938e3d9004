import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants, existsSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect } from 'chai';
import { Client, LOGIN, PAD_VERIFY, useServers } from '../pcsc/server/support';
import { dist } from '../support/built';
import { ccidHere } from '../support/ccid';
import { until } from '../support/readers';
import { needFile } from '../support/shared';

/** Prints the socket's path, and then waits for a line that is its exit status. */
const WAITER = ['sh', '-c', 'echo "$PCSCLITE_CSOCK_NAME"; read status; exit $status'];

describe('ccid exec and ccid serve', function () {
  this.timeout(60_000);
  const { socketPath, undo } = useServers();

  /** Resolves once the first line is out. */
  async function start(...args) {
    const child = spawn(process.execPath, ['tools/ccid/main.js', ...args], { cwd: dist() });
    undo.push(() => child.kill('SIGKILL'));
    const output = { stdout: '', stderr: '' };
    for (const name in output) child[name].on('data', (text) => (output[name] += text));
    const done = once(child, 'close').then(([status, signal]) => ({ status, signal, ...output }));
    await until(() => output.stdout.includes('\n') || child.exitCode !== null);
    const path = output.stdout.trim().replace('PCSCLITE_CSOCK_NAME=', '');
    const connect = async () => (await new Client(path).establish()).connect();
    return { child, done, path, connect, exit: (status) => (child.stdin.end(`${status}\n`), done) };
  }

  it('serves for as long as the command runs, and passes on its streams and status', async () => {
    const { path, connect, exit } = await start(
      ...['exec', '--simulate', '--keys', '123456', '--verbose', '--', ...WAITER],
    );
    expect(statSync(dirname(path)).mode & 0o777).to.equal(0o700);
    const card = await connect();
    expect(await card.control(...PAD_VERIFY)).to.equal('9000');
    expect(await card.control(...PAD_VERIFY)).to.equal('6400');
    expect(await card.transmit(LOGIN)).to.equal('9000');
    const { status, stdout, stderr } = await exit(42);
    expect({ status, stdout }).to.deep.equal({ status: 42, stdout: `${path}\n` });
    expect(stderr)
      .to.match(/no keys left/)
      .and.match(/00200080/)
      .and.not.match(/31 ?32 ?33 ?34/);
    expect(existsSync(dirname(path))).to.equal(false);
  });

  it('passes signals on, and dies of the one that the command died of', async () => {
    const trap = 'trap "exit 7" INT; echo; while :; do sleep 0.05; done';
    const [trapping, dying] = await Promise.all([
      start('exec', '--simulate', 'sh', '-c', trap),
      start('exec', '--simulate', '--', ...WAITER),
    ]);
    trapping.child.kill('SIGINT');
    dying.child.kill('SIGTERM');
    expect(await trapping.done).to.include({ status: 7 });
    expect(await dying.done).to.include({ signal: 'SIGTERM' });
    expect(existsSync(dirname(dying.path))).to.equal(false);
  });

  it('lets a Ctrl-C on a terminal reach the command once', async function () {
    const counter = `let n = 0; process.on('SIGINT', () => n++ || setTimeout(() => process.exit(40 + n), 300)); console.log(); setInterval(() => {}, 1000)`;
    const env = { ...process.env, NODE: process.execPath, COUNTER: counter };
    const command = 'exec "$NODE" tools/ccid/main.js exec --simulate -- "$NODE" -e "$COUNTER"';
    const script = needFile(this, '/usr/bin/script');
    const child = spawn(script, ['-qec', command, '/dev/null'], { cwd: dist(), env });
    await once(child.stdout, 'data');
    child.stdin.write('\x03');
    expect((await once(child, 'exit'))[0]).to.equal(41);
  });

  it("leaves the command's pipes blocking when it has something to say", async () => {
    const flags = 'echo "$PCSCLITE_CSOCK_NAME"; read line; grep flags /proc/self/fdinfo/2';
    const { connect, exit } = await start('exec', '--simulate', '--', 'sh', '-c', flags);
    await (await connect()).control(...PAD_VERIFY);
    const [, octal] = /flags:\s(\d+)/.exec((await exit(0)).stdout);
    expect(parseInt(octal, 8) & constants.O_NONBLOCK).to.equal(0);
  });

  it('says so if the command cannot be run, or the recording cannot be made', async () => {
    const exec = (...args) => ccidHere(['exec', '--simulate', ...args]);
    expect(await exec('--', 'no-such-command; true')).to.include({ status: 127 });
    expect(await exec('--', '/')).to.include({ status: 126 });
    const ran = socketPath();
    const { status, stderr } = await exec('--record', '/no/such/file', '--', 'touch', ran);
    expect([status, existsSync(ran)]).to.deep.equal([1, false]);
    expect(stderr).to.match(/FILE_ERROR/);
    expect(await exec('--reader', '1234:5678', '--', 'touch', ran)).to.include({ status: 1 });
  });

  it('replays what it recorded, and fails the run on a mismatch or on commands left over', async () => {
    const file = socketPath();
    async function session(options, ...apdus) {
      const { connect, exit } = await start('exec', ...options, '--', ...WAITER);
      const card = await connect();
      const answers = [];
      for (const apdu of apdus) answers.push(await card.transmit(apdu));
      return { answers, ...(await exit(0)) };
    }
    const { answers } = await session(['--simulate', '--record', file], '0084000008');
    const [same, other, none] = await Promise.all(
      [['0084000008'], ['0084000004'], []].map((apdus) => session(['--replay', file], ...apdus)),
    );
    expect(same).to.deep.include({ answers, status: 0, stderr: '' });
    expect(other).to.deep.include({ answers: ['not transacted'], status: 1 });
    expect(other.stderr).to.match(/expected .*\n.*84 00 00 08\n +actual .*\n.*84 00 00 04\n +\^\^/);
    expect(none.status).to.equal(1);
    expect(none.stderr).to.match(/not used up/);
  });

  it('serves at a path until it is stopped', async () => {
    const socket = socketPath();
    const { child, done, path, connect } = await start('serve', '--simulate', '--socket', socket);
    expect(path).to.equal(socket);
    const second = await ccidHere(['serve', '--simulate', '--socket', socket]);
    expect(second.status).to.equal(1);
    expect(await (await connect()).transmit('00b0000001')).to.equal('009000');
    const none = ['serve', '--simulate', '--reader', '1234:5678', '--socket', socketPath()];
    expect(await ccidHere(none)).to.include({ status: 1 });
    child.kill('SIGHUP');
    expect(await done).to.include({ status: 0 });
    expect(existsSync(socket)).to.equal(false);
  });
});
