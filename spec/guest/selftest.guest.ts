/** `ccid selftest` through libusb. */
import { readFileSync } from 'node:fs';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect } from 'chai';
import { descriptor } from '../support/readers';
import { obey, replayReport } from '../tools/selftest/support';
import { attachReader, CCID, ccid, cleanUp, waitFor } from './support';

const ALWAYS = { times: Infinity };
const REPORT = '/tmp/report.json';

function readReport() {
  const report = JSON.parse(readFileSync(REPORT, 'utf8'));
  const failures = report.results.filter(({ status }) => status === 'failed');
  return { report, failures: failures.map(({ check, text }) => `${check}: ${text}`) };
}

async function unattended(id) {
  const { status } = await ccid(['selftest', '--reader', id, '--report', REPORT]);
  return { status, ...readReport() };
}

/** Answers on a pseudo-terminal, and skips the instructions that do not match `only`. */
async function guided(reader, only = /./) {
  let isIn = true;
  const hands = {
    press: reader.press,
    remove: () => ((isIn = false), reader.remove()),
    insert: () => isIn || ((isIn = true), reader.insert()),
    unplug: () => reader.unplug(),
    plug: () => reader.attach(),
    atPrompt: () => waitFor('the prompt', async () => (await reader.lcd())[0].includes('PIN')),
  };
  const command = `node ${CCID} selftest --reader 072f:90d2 --report ${REPORT}`;
  const child = spawn('script', ['-qec', command, '/dev/null']);
  const exit = once(child, 'exit');
  let unanswered = '';
  for await (const text of child.stdout.setEncoding('utf8')) {
    const [, asked, choice] = /^> (.*) \[(.*)\] $/m.exec((unanswered += text)) ?? [];
    if (!asked) continue;
    unanswered = '';
    if (choice !== 'y/n/s' && only.test(asked)) await obey(asked, hands);
    child.stdin.write(choice === 'y/n/s' ? 'y\n' : only.test(asked) ? '\n' : 's\n');
  }
  return { status: (await exit)[0], ...readReport() };
}

describe('ccid selftest', function () {
  this.timeout(300_000);
  afterEach(cleanUp);

  it("passes on QEMU's reader, and its report replays", async () => {
    const { status, failures, report } = await unattended('08e6:4433');
    expect({ status, failures }).to.deep.equal({ status: 0, failures: [] });
    expect(report.reader.through).to.equal('QEMU');
    await replayReport(report, '/tmp/recording');
  });

  it('passes on the ACR83 with old firmware', async () => {
    await attachReader({ model: 'acr83-tpdu' });
    const { status, failures, report } = await unattended('072f:90d2');
    expect({ status, failures }).to.deep.equal({ status: 0, failures: [] });
    expect(report.reader.through).to.equal('USB/IP');
  });

  it('passes on the ACR83, guided on a terminal', async () => {
    const { status, failures, report } = await guided(await attachReader());
    expect({ status, failures }).to.deep.equal({ status: 0, failures: [] });
    const skipped = report.results.filter(({ status }) => status === 'skipped');
    expect(skipped.map(({ check }) => check)).to.deep.equal(['T=0']);
  });

  it('names a wrong level, and a card that is mute at the fast rate', async () => {
    const model = { descriptor: descriptor(), level: 'short-apdu' };
    await (
      await attachReader({ model })
    ).inject({ type: 'rate-limit', bitRate: 130_000, ...ALWAYS });
    const { status, failures } = await unattended('1209:0001');
    expect([status, ...failures]).to.deep.equal([
      1,
      'level: It works at short-apdu level, not at tpdu level.',
      'rate: The card is mute at the fast rate, and answers at 125000 bit/s.',
    ]);
  });

  it('names empty answers', async () => {
    await (await attachReader()).inject({ type: 'empty-reply', on: 'XfrBlock', ...ALWAYS });
    expect((await unattended('072f:90d2')).failures).to.deep.equal([
      'answers: The reader reports success, but its answers are empty.',
    ]);
  });

  it('names a dead interrupt pipe, and an ignored Abort', async () => {
    const reader = await attachReader();
    await reader.inject(
      { type: 'lost-notification', ...ALWAYS },
      { type: 'ignore-abort', ...ALWAYS },
    );
    const { status, failures, report } = await guided(reader, /^(Take|Put)|watch it/);
    await replayReport(report, '/tmp/recording');
    expect([status, failures.length]).to.deep.equal([1, 2]);
    expect(failures.join()).to.match(/interrupt pipe is dead.*ignores Abort/);
  });
});
