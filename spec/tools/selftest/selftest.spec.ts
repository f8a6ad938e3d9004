import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { expect } from 'chai';
import { CcidError, openReader } from '../../../lib/index';
import { simulate, simulateCard } from '../../../lib/simulator/index';
import { PAGE, readReports, withTriedReaders } from '../../../tools/captures/reports';
import { selftest } from '../../../tools/ccid/selftest/index';
import { ccidHere } from '../../support/ccid';
import { atrWithTck, descriptor, EVERY_MODE, overriding } from '../../support/readers';
import { personAt, recordingOf, replayReport } from './support';

const ALWAYS = { times: Infinity };
const SHORT_APDU = { descriptor: descriptor({ dwFeatures: 0x2_0030 }) };

describe('ccid selftest', function () {
  this.timeout(120_000);
  const folder = mkdtempSync(`${tmpdir()}/selftest-`);
  after(() => rmSync(folder, { recursive: true }));
  let files = 0;

  /** Runs it, replays its report, and holds it to harming no card. */
  async function run(device, person = 'nobody', open = {}) {
    const [apdus, messages] = [[], []];
    device.card?.on('apdu', (apdu) => apdus.push(apdu.toString('hex')));
    device.on?.('command', (message) => messages.push(message));
    const file = `${folder}/${files++}`;
    const results = await selftest({ open: { device, ...open }, onResult() {} }, person, file);
    const text = readFileSync(file, 'utf8');
    const report = JSON.parse(text);
    await replayReport(report, `${file}.pcapng`);
    // SELECT and GET CHALLENGE; and at the wrong level, a request for T=1's block size or a resynch.
    expect(apdus.filter((apdu) => !/^(00a40400|00840000|00c101....$|00c000c0$)/.test(apdu))).to.eql(
      [],
    );
    const having = (status) => results.filter((it) => it.status === status);
    return {
      ...{ report, text, apdus, messages },
      of: Object.fromEntries(results.map((result) => [result.check, result])),
      failed: having('failed').map(({ check }) => check),
      skipped: having('skipped').map(({ check }) => check),
    };
  }

  const faulty = (model, card, ...faults) => {
    const device = simulate(model, { card: simulateCard(card) });
    return (device.inject(...faults), device);
  };

  describe('unattended', () => {
    for (const { model, protocol } of EVERY_MODE) {
      it(`passes ${protocol} on ${model}, with messages around the packet size`, async () => {
        const { of, failed, skipped } = await run(faulty(model, { protocol }));
        expect(failed).to.deep.equal([]);
        const undecided = protocol === 'T=0' ? ['level', 'T=1'] : ['T=0'];
        expect(skipped).to.deep.equal([...undecided, 'guided checks']);
        for (const check of ['command lengths', 'response lengths'])
          expect(of[check].text).to.match(/ 63: .* 64: .* 65: .* 128: .* 256: /);
      });
    }

    it('tries both protocols, and chains at extended level', async () => {
      const model = { descriptor: descriptor({ dwFeatures: 0x4_0030 }) };
      const { of, failed, apdus } = await run(faulty(model, { atr: atrWithTck('80 80 01') }));
      expect([failed, of['T=0'].status, of['T=1'].status]).to.deep.equal([[], 'passed', 'passed']);
      expect(Math.max(...apdus.map(({ length }) => length / 2))).to.be.within(262, 270);
    });

    it('skips what it cannot decide with no card, or with a card that does little', async () => {
      const empty = await run(simulate('acr83', { card: null }));
      expect(empty.failed).to.deep.equal([]);
      expect(empty.skipped).to.include.members(['power', 'level', 'rate', 'cold reset']);
      const card = { atr: atrWithTck('80 01'), application: () => '6d00' };
      const { failed, skipped } = await run(faulty('acr83-tpdu', card));
      expect(failed).to.deep.equal([]);
      expect(skipped).to.include.members(['rate', 'command lengths', 'response lengths']);
    });

    it('applies only the voltages that connect does', async () => {
      const voltagesIn = (messages) =>
        new Set(messages.filter((m) => m[0] === 0x62).map((m) => m[7]));
      for (const voltages of [[5], [3], [1.8], []]) {
        const [device, messages] = [faulty(SHORT_APDU, { voltages }), []];
        await using reader = await openReader({
          device: device.on('command', (m) => messages.push(m)),
        });
        await reader.connect().catch(() => {});
        const tested = await run(faulty(SHORT_APDU, { voltages }));
        expect(voltagesIn(tested.messages)).to.deep.equal(voltagesIn(messages));
        expect(tested.failed).to.deep.equal(voltages.length > 0 ? [] : ['power']);
      }
    });

    const FAST = { type: 'rate-limit', bitRate: 130_000, ...ALWAYS };
    const CURABLE = {
      'APDUs where it says TPDU': [
        [{ descriptor: descriptor(), level: 'short-apdu' }, {}],
        { level: 'short-apdu' },
      ],
      'TPDUs where it says APDU': [[{ ...SHORT_APDU, level: 'tpdu' }, {}], { level: 'tpdu' }],
      'the same with T=0': [
        [{ ...SHORT_APDU, level: 'tpdu' }, { protocol: 'T=0' }],
        { level: 'tpdu' },
      ],
      'a mute card at the fast rate': [['acr83', {}, FAST], { maxDataRate: 172_050 }],
      'the same at TPDU level': [['acr83-tpdu', {}, FAST], { maxDataRate: 172_050 }],
    };
    for (const [name, [setUp, traits]] of Object.entries(CURABLE)) {
      it(`finds ${name}, and a row with which all passes`, async () => {
        const { of, failed } = await run(faulty(...setUp));
        expect(failed).to.deep.equal([traits.level ? 'level' : 'rate']);
        const { quirk, remedy } = of[failed[0]];
        expect(quirk).to.include(traits);
        expect(remedy).to.include(JSON.stringify(quirk));
        expect((await run(faulty(...setUp), 'nobody', { quirks: [quirk] })).failed).to.deep.equal(
          [],
        );
      });
    }

    it('sends no R-block or I-block for a command, and reports no answer to an S-block', async () => {
      for (const fields of [
        { dwFeatures: 0x1_04ba },
        { dwMaxIFSD: 32 },
        { dwFeatures: 0x2_04ba },
      ]) {
        const model = { descriptor: descriptor(fields), level: 'short-apdu' };
        const application = (apdu) => (apdu[1] === 0xc0 ? 'c0ffee11 9000' : '6d00');
        const fault = { type: 'slot-error', bError: 0xfe, on: 'XfrBlock', times: 3 };
        const faults = fields.dwFeatures === 0x2_04ba ? [fault] : [];
        const { messages, report } = await run(faulty(model, { application }, ...faults));
        const sent = messages.filter(([type]) => type === 0x6f).map((it) => it.toString('hex', 10));
        expect(sent.filter((it) => !/^(ff|00a404|0084|00c[01])/.test(it))).to.deep.equal([]);
        expect(sent).to.include('00c000c0');
        expect(
          Buffer.concat(report.openings.map(recordingOf)).includes('c0ffee', 0, 'hex'),
        ).to.equal(false);
      }
    });

    it('gives no row for a fault that does not come again', async () => {
      for (const after of [1, 6, 22]) {
        const { of, failed } = await run(
          faulty('acr83', {}, { type: 'slot-error', bError: 0xfd, on: 'XfrBlock', after }),
        );
        expect(failed, `${after}`).to.have.length(1);
        expect(of[failed[0]]).to.not.have.property('quirk');
        expect(of[failed[0]].remedy).to.match(/did not happen again/);
      }
    });

    it('goes on with a card that refuses PPS, and says that it may be the cause', async () => {
      const { of, failed } = await run(faulty('acr83', {}, { type: 'refuse-pps', ...ALWAYS }));
      expect([failed, of['command lengths'].status]).to.deep.equal([['rate'], 'passed']);
      expect(of.rate.text).to.match(/this one is the cause/);
    });

    it('fails once for a card or a reader that goes, and reports an interruption', async () => {
      for (const action of ['remove', 'unplug', 'abort']) {
        const [device, stopper] = [simulate(), new AbortController()];
        device.card.on(
          'reset',
          (kind) =>
            kind === 'warm' && setImmediate(() => (device[action] ? device : stopper)[action]()),
        );
        const { failed, skipped } = await run(device, 'nobody', { signal: stopper.signal });
        expect(failed, action).to.have.length(action === 'abort' ? 0 : 1);
        expect(skipped).to.include(action === 'abort' ? 'the rest' : 'response lengths');
      }
    });

    it('finds empty answers', async () => {
      const fault = { type: 'empty-reply', on: 'XfrBlock', ...ALWAYS };
      const { of, failed } = await run(faulty('acr83', {}, fault));
      expect(failed).to.deep.equal(['answers']);
      expect(of.answers.text).to.match(/answers are empty/);
    });

    it('finds a reader that minds the early read', async () => {
      const device = simulate(SHORT_APDU);
      let isWriting = false;
      const minding = overriding(device, {
        write: (endpoint, data) =>
          new Promise((resolve) => ((isWriting = true), setImmediate(resolve))).then(() =>
            isWriting ? ((isWriting = false), device.write(endpoint, data)) : data.length,
          ),
        read(endpoint, length) {
          if (endpoint !== 0x81 || !isWriting) return device.read(endpoint, length);
          isWriting = false;
          return Promise.reject(new CcidError('USB_ERROR', 'It stalled.'));
        },
      });
      const results = await selftest({ open: { device: minding }, onResult() {} }, 'nobody');
      const failures = results.filter(({ status }) => status === 'failed');
      expect(failures.map(({ quirk }) => quirk.readAfterWrite)).to.deep.equal([true]);
    });

    it('says why a reader cannot be opened', async () => {
      const { of } = await run(simulate({ descriptor: descriptor(), interfaceProtocol: 2 }));
      expect(of.opening).to.include({ status: 'failed' }).and.property('text').matches(/ICCD/);
    });
  });

  describe('guided', () => {
    /** They mostly wait for the pad, so they run side by side. */
    let runs;
    before(async () => {
      const guided = (device, options?) => run(device, personAt(device, options));
      const careless = faulty('acr83-tpdu', { protocol: 'T=0' });
      // The first PIN prompt comes unannounced, to find out whether the pad takes it.
      let prompts = 0;
      const pending = {
        polled: guided(simulate({ descriptor: descriptor(), interrupt: false }), {
          only: /card|Cancel/,
          pauseMs: 600,
        }),
        sound: guided(simulate('acr83', { serial: 'SN4711' })),
        deaf: guided(faulty('acr83', {}, { type: 'lost-notification', ...ALWAYS }), {
          only: /^(Take|Put)/,
          pauseMs: 1000,
        }),
        stubborn: guided(faulty('acr83', {}, { type: 'ignore-abort', ...ALWAYS }), {
          only: /watch it/,
        }),
        careless: guided(
          careless
            .on('command', ([type]) => type === 0x69 && prompts++)
            .on('keypad', () => prompts === 1 || careless.keypad.press('987654', 'enter')),
          { press() {} },
        ),
      };
      runs = Object.fromEntries(
        await Promise.all(Object.entries(pending).map(async ([name, it]) => [name, await it])),
      );
    });

    it("passes, and reports what the simulator's ACR83 does", () => {
      const { of, failed, skipped } = runs.sound;
      expect({ failed, skipped }).to.deep.equal({ failed: [], skipped: ['T=0'] });
      expect(of['start of the timeout'].text).to.match(/counts from the prompt/);
      expect(of['prompt, Abort'].text).to.match(/honours Abort/);
      expect(of['prompt, card pulled'].text).to.match(/The prompt goes/);
      expect(of['PIN structures'].text).to.match(/slot error ff\. .* is taken/);
    });

    it('passes on a pad that has to be polled', () => {
      expect(runs.polled.failed).to.deep.equal([]);
      expect(runs.polled.skipped).not.to.include.members(['card out and in', 'prompt, cancel']);
    });

    it('finds a dead interrupt pipe, and that polling cures it', () => {
      expect(runs.deaf.failed).to.deep.equal(['card out and in']);
      expect(runs.deaf.of['card out and in'].quirk).to.include({ poll: true });
    });

    it('finds an ignored Abort', () => {
      expect(runs.stubborn.failed).to.deep.equal(['prompt, Abort']);
      expect(runs.stubborn.of['prompt, Abort'].text).to.match(/ignores Abort/);
    });

    it('sends a PIN that is typed at every prompt only as the name in a SELECT', () => {
      const typed = runs.careless.apdus.filter((apdu) => apdu.includes('393837363534'));
      expect(typed.length).to.be.above(4);
      expect(typed.every((apdu) => apdu.startsWith('00a40400'))).to.equal(true);
    });

    it('leaves the serial number, card data and what was typed out of the report', () => {
      const all = ({ text, report }) =>
        Buffer.concat([Buffer.from(text), ...report.openings.map(recordingOf)]);
      const fci = Buffer.from('6f0a8408ffffffffffffffff', 'hex');
      for (const secret of ['SN4711', Buffer.from('SN4711', 'utf16le'), '1234567890', fci])
        expect(all(runs.sound).includes(secret), `${secret}`).to.equal(false);
      expect(all(runs.careless).includes('987654')).to.equal(false);
      expect(all(runs.sound).includes(Buffer.from('ACR83U', 'utf16le'))).to.equal(true);
    });
  });

  describe('on the command line', () => {
    const ccid = (...args) => ccidHere(['selftest', '--simulate', ...args]);

    it('prints a line for each check, and exits 0 only if none failed', async () => {
      const sound = await ccid();
      expect(sound.status).to.equal(0);
      expect(sound.stdout).to.match(/^((passed|skipped) +[^:]+: .*\n){18}$/);
      const wrong = await ccid('--json', '--quirk', "{ vendorId: 0x072f, level: 'tpdu', }");
      const failures = wrong.stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line))
        .filter(({ remedy }) => remedy);
      expect([wrong.status, failures.map(({ check }) => check)]).to.deep.equal([1, ['level']]);
    });

    it('refuses a bad row, and a report that cannot be written, before it starts', async () => {
      for (const row of ['{', '{ vendorId: 1, typo: 1 }', '1'])
        expect(await ccid('--quirk', row), row).to.include({ status: 2, stdout: '' });
      expect(await ccid('--report', '/no/such/file')).to.include({ status: 1, stdout: '' });
    });
  });

  describe("the project's reports", () => {
    const reports = readReports();
    for (const [name, report] of reports)
      it(`${name} replays`, () => replayReport(report, `${folder}/${name}`));

    it("are the manual's tried readers (npm run reports)", () => {
      const page = readFileSync(PAGE, 'utf8');
      expect(page).to.equal(withTriedReaders(page, reports));
      const [[, first]] = reports;
      const real = { ...first, reader: { ...first.reader, through: 'USB', name: 'A | [b](c)' } };
      expect(withTriedReaders(page, [['new.json', real]]))
        .to.include('| A ? ?b??c? |')
        .and.not.include('No report comes from a physical');
    });
  });
});
