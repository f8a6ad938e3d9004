/** A recording holds the application to its commands, and leaves the driver free in its own. */
import { once } from 'node:events';
import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import { openReader } from '../../../lib';
import { replay } from '../../../lib/capture';
import { CommandType } from '../../../lib/ccid/messages';
import { Pipe } from '../../../lib/ccid/pipe';
import { simulate, simulateCard } from '../../../lib/simulator';
import { Slot } from '../../../lib/slot/slot';
import { ApduTransport } from '../../../lib/tpdu/apdu-transport';
import { T1Transport } from '../../../lib/tpdu/t1-transport';
import { send } from '../../../tools/captures/sessions';
import { PROGRAMS, replayProgram } from '../../released/support';
import { bytes, rejectsCode, throwsCode } from '../../support/assertions';
import { descriptor, overriding, PIV, sleep } from '../../support/readers';
import { outcomeOf, recorded, replayed, roundTrip, scratch, using } from '../support';

const { GetSlotStatus, IccPowerOn, IccPowerOff, SetParameters, GetParameters, XfrBlock, Escape } =
  CommandType;
const EMPTY = Buffer.alloc(0);
const READ = '00b0000004';
const QUERY = '00ca5f5000';

const undo = [];

/** Replaces a method of the driver until the test ends. `change` gets the original, bound, first. */
function patch({ prototype }, name, change) {
  const original = prototype[name];
  undo.push(() => (prototype[name] = original));
  prototype[name] = function (...args) {
    return change.call(this, original.bind(this), ...args);
  };
}
const unpatch = () =>
  undo
    .splice(0)
    .reverse()
    .forEach((restore) => restore());

/** Changes how the driver sends commands of one type. `also` sends one more of its own. */
const sending = (type, change) => () =>
  patch(Slot, 'send', function (original, request, call) {
    const also = (bMessageType, abData = EMPTY) =>
      call
        .as('driver', () => original({ bMessageType, abData, timeoutMs: 1000 }, call))
        .catch(tolerate);
    if (request.bMessageType !== type) return original(request, call);
    return change({
      request,
      call,
      also,
      slot: this,
      send: (fields) => original({ ...request, ...fields }, call),
    });
  });

function tolerate(error) {
  if (error.bError === undefined && error.code !== 'NO_CARD') throw error;
}

const leftOut = { bStatus: 0, bError: 0, abData: EMPTY };

/** Sends `QUERY` before each PIN entry, and tells `answers` what the card said. */
function queryBeforePinEntry(answers = []) {
  for (const transport of [ApduTransport, T1Transport]) {
    patch(transport, 'secure', async function (original, command, call) {
      const { commits } = call;
      answers.push(
        (await call.as('driver', () => this.transmit(bytes(QUERY), call))).toString('hex'),
      );
      call.commits = commits;
      return original(command, call);
    });
  }
}

/** Each is a change to the driver's code, or a quirk for every reader. `unlike` names programs that assert on it. */
const DRIVERS = {
  'tries other voltages': {
    change: sending(IccPowerOn, ({ request, send }) =>
      send({ bPowerSelect: (request.bPowerSelect % 3) + 1 }),
    ),
    unlike: /3v-card/,
  },
  'tries every voltage more often': { quirk: { powerOnRounds: 3 } },
  'powers off more often': { quirk: { powerOffFirst: true } },
  'leaves out its power-offs': {
    change: sending(IccPowerOff, ({ call, send }) => (call.origin === 'driver' ? leftOut : send())),
  },
  'asks every reader for its data rates': {
    change: () =>
      patch(Slot, 'dataRates', function (original, call) {
        this.profile.ccid.descriptor.bNumDataRatesSupported = 9;
        return original(call);
      }),
  },
  'does not ask for data rates': {
    change: () => patch(Pipe, 'dataRates', async () => [10_752, 62_500]),
  },
  'asks for a slower rate': { quirk: { maxDataRate: 62_500 }, unlike: /refused-pps/ },
  'sends no PPS': { quirk: { noPps: true }, unlike: /data-rates/ },
  'sets other parameters, and reads them back': {
    change: sending(SetParameters, async ({ request, send, also }) => {
      const reply = await send({ abData: Buffer.from(request.abData).fill(0x75, 2, 4) });
      await also(GetParameters);
      return reply;
    }),
  },
  'announces no IFSD': { quirk: { maxIfsd: 32 } },
  'announces another IFSD': { quirk: { maxIfsd: 100 } },
  'sends a bBWI': { change: sending(XfrBlock, ({ send }) => send({ bBWI: 9 })) },
  'asks for the firmware again and again': {
    change: sending(IccPowerOn, async ({ send, also }) => {
      await also(Escape, bytes('0400000000'));
      await also(Escape, bytes('e000001800'));
      return send();
    }),
  },
  'does not ask for the firmware': {
    quirk: { apduLevelFromFirmware: undefined },
    // At TPDU level a T=0 command loses its Le, which is no longer the recorded APDU.
    unlike: /acr83-(t0|cards)/,
  },
  'adds a query before a PIN entry': { change: queryBeforePinEntry },
  'adds an escape before a PIN entry': { quirk: { pinPad: { escapeBefore: '1234' } } },
};

function optionsFor(quirk = {}) {
  return (device) => ({
    device,
    quirks: [{ ...quirk, vendorId: device.descriptors.device.readUInt16LE(8), evidence: 'test' }],
  });
}

/** Replays programs all at once, since some wait. Resolves to what the driver sent in each, polls aside. */
function replayAll(programs, quirk?) {
  return Promise.all(
    programs.map(async (program) => {
      const sent = [];
      const watched = (device) =>
        overriding(device, {
          control: (setup) => (sent.push(setup.bRequest), device.control(setup)),
          write(endpoint, data) {
            if (data[0] !== GetSlotStatus)
              sent.push(Buffer.from(data).fill(0, 6, 7).toString('hex'));
            return device.write(endpoint, data);
          },
        });
      await replayProgram(program, (device) => optionsFor(quirk)(watched(device)))
        .then((device) => device.assertUsedUp())
        .catch((error) => expect.fail(`${program.name}: ${error.message}`));
      return [program.name, sent.join()];
    }),
  );
}

describe('a driver with another set-up', function () {
  this.timeout(60_000);
  // That pad only adds pauses to what the others show.
  const programs = PROGRAMS.filter(({ name }) => name !== 'pad-dell');
  let unchanged;
  before(async () => (unchanged = new Map(await replayAll(programs))));
  afterEach(unpatch);

  for (const [difference, { change, quirk, unlike }] of Object.entries(DRIVERS)) {
    it(`replays the released recordings although it ${difference}`, async () => {
      change?.();
      const sent = await replayAll(
        programs.filter(({ name }) => !unlike?.test(name)),
        quirk,
      );
      expect(sent.filter(([name, traffic]) => traffic !== unchanged.get(name))).not.to.deep.equal(
        [],
      );
    });
  }

  for (const model of ['acr83', 'acr83-tpdu']) {
    const session = async (reader, stage?) => {
      stage?.keypad.press('123456', 'enter', 'cancel', '123456', 'enter');
      const card = await reader.connect();
      const outcomes = [];
      for (let i = 0; i < 3; i++)
        outcomes.push(
          (await card.verifyPin(PIV)).status,
          await send(card, `00d60000ff${'ab'.repeat(255)}`),
        );
      expect(outcomes).to.deep.equal(['ok', '9000', 'cancelled', '9000', 'ok', '9000']);
    };
    const card = () =>
      simulateCard({ application: (apdu) => (apdu[1] === 0xca ? '01029000' : '9000') });

    for (const mode of ['messages', 'apdus']) {
      it(`gets the recorded answer to its query on ${model}, or leaves it out, as ${mode}`, async () => {
        const answers = [];
        queryBeforePinEntry(answers);
        const file = await recorded(simulate(model, { card: card() }), session);
        (await replayed(file, session, { mode })).assertUsedUp();
        const device = await replay(file, { mode });
        await using({ device, level: model === 'acr83' ? 'tpdu' : 'short-apdu' }, session);
        device.assertUsedUp();
        expect(answers).to.deep.equal(Array(9).fill('01029000'));
        unpatch();
        (await replayed(file, session, { mode })).assertUsedUp();
      });

      it(`gets a harmless answer to a query that ${model} was never asked, as ${mode}`, async () => {
        const file = await recorded(simulate(model, { card: card() }), session);
        const answers = [];
        queryBeforePinEntry(answers);
        (await replayed(file, session, { mode })).assertUsedUp();
        expect(answers).to.deep.equal(['6d00', '6d00', '6d00']);
      });
    }
  }

  for (const [name, other] of [
    ['acr83-t1', { level: 'tpdu' }],
    ['acr83-tpdu-t1', { level: 'short-apdu' }],
    ['acr83-tpdu-t1', { maxMessageLength: 80 }],
    ['acr83-tpdu-openpgp', { level: 'extended-apdu' }],
    ['acr83-tpdu-giving-up', { level: 'short-apdu' }],
    ['extended-level', { maxMessageLength: 100 }],
    ['acr1281u-t0', { level: 'extended-apdu' }],
  ]) {
    it(`replays ${name} in other messages: ${JSON.stringify(other)}`, async () => {
      const program = PROGRAMS.find((it) => it.name === name);
      (
        await replayProgram(program, (device) => ({
          ...optionsFor(other)(device),
          level: other.level,
        }))
      ).assertUsedUp();
    });
  }

  it("replays a caller's own quirk with its faults, though format 1 cannot tell that it is the driver's", async () => {
    const quirk = { pinPad: { escapeBefore: '1234' } };
    const session = async (reader) => {
      const card = await reader.connect();
      await rejectsCode(card.verifyPin(PIV), 'READER_ERROR');
      expect((await card.verifyPin(PIV)).status).to.equal('ok');
    };
    const device = simulate({ descriptor: descriptor(), escape: () => '' });
    device.keypad.press('123456', 'enter');
    device.inject({ type: 'slot-error', bError: 0xfb, on: 'Escape' });
    const record = scratch();
    await using({ ...optionsFor(quirk)(device), record }, session);
    for (const mode of ['messages', 'apdus']) {
      const again = await replay(asFormat1(record), { mode });
      await using(optionsFor(quirk)(again), session);
      again.assertUsedUp();
    }
  });

  it('leaves the application an escape that the driver has since come to send too', async () => {
    const program = PROGRAMS.find(({ name }) => name === 'apg8201');
    (await replayProgram(program, optionsFor({ negotiatesOnFirmware: '029Z' }))).assertUsedUp();
  });

  it('keeps the recorded pace where its abort comes just before a notification', async () => {
    const session = async (reader, stage?) => {
      stage?.inject({ type: 'stall', endpoint: 'in' });
      await rejectsCode(reader.escape('6a'), 'USB_ERROR');
      stage?.insert();
      await sleep(stage ? 15 : 300);
      return reader.cardPresent;
    };
    expect(
      await roundTrip(simulate({ descriptor: descriptor() }, { card: null }), session, {
        timing: 'recorded',
      }),
    ).to.equal(true);
  });
});

/** The same recording without the origins of its commands. */
function asFormat1(file) {
  const text = readFileSync(file, 'latin1');
  return scratch(
    Buffer.from(text.replace('format 2', 'format 1').replaceAll('origin:', 'remark:'), 'latin1'),
  );
}

describe('an application with other commands', () => {
  /** What is added to a session, or taken out of it. Most send the very bytes that the driver does. */
  const ADDITIONS = {
    'the firmware query': (reader) => reader.firmwareVersion(),
    'an escape': (reader) => reader.escape('0400000000'),
    'a query of the card': (_, card) => card.transmit(QUERY),
    'an APDU that looks like a PPS': (_, card) =>
      card
        .transmit('ff1011fe')
        .catch(({ code }) => (code === 'REPLAY_MISMATCH' ? Promise.reject({ code }) : code)),
    'a warm reset': (_, card) => card.reset(),
    'a cold reset': (_, card) => card.reset({ cold: true }),
    'a power-off': (reader, card) => card.powerOff().then(() => reader.connect()),
    'a PIN entry': (_, card) => card.verifyPin(PIV),
  };
  const sessionWith = (addition?) => async (reader, stage?) => {
    stage?.keypad.press('123456', 'enter');
    await addition?.(reader, await reader.connect());
    await send(await reader.connect(), READ);
  };

  for (const model of ['acr83', 'acr83-tpdu']) {
    for (const [format, convert] of [
      [2, (file) => file],
      [1, asFormat1],
    ]) {
      it(`never gets a harmless answer, nor leaves one out unnoticed, on ${model} in format ${format}`, async () => {
        const plain = convert(await recorded(simulate(model), sessionWith()));
        for (const [name, addition] of Object.entries(ADDITIONS)) {
          expect(
            await outcomeOf(replayed(plain, sessionWith(addition))),
            `adding ${name}`,
          ).to.equal('REPLAY_MISMATCH');
          const file = convert(await recorded(simulate(model), sessionWith(addition)));
          (await replayed(file, sessionWith(addition))).assertUsedUp();
          if (format === 1 && name.includes('PPS')) continue;
          expect(await outcomeOf(replayed(file, sessionWith())), `dropping ${name}`).to.equal(
            'REPLAY_MISMATCH',
          );
        }
      });
    }
  }

  it('cannot ask for the firmware at once, in place of the driver', async () => {
    const { file } = PROGRAMS.find(({ name }) => name === 'acr83-t1');
    await rejectsCode(
      replayed(file, (reader) => reader.firmwareVersion()),
      'REPLAY_MISMATCH',
    );
  });

  for (const [format, convert] of [
    [2, (file) => file],
    [1, asFormat1],
  ]) {
    it(`has to take the card's power where it did, in format ${format}`, async () => {
      const after = (ending) => async (reader) => {
        const card = await reader.connect();
        await send(card, READ);
        await ending(reader, card);
      };
      for (const [before, now] of [
        [(_, card) => card.reset({ cold: true }), (_, card) => card.reset()],
        [
          (reader, card) => card.powerOff().then(() => reader.display('x')),
          (reader) => reader.display('x'),
        ],
        [(reader, card) => card.powerOff().then(() => reader.connect()), (_, card) => card.reset()],
      ]) {
        const file = convert(await recorded(simulate(), after(before)));
        (await replayed(file, after(before))).assertUsedUp();
        await rejectsCode(replayed(file, after(now)), 'REPLAY_MISMATCH', /IccPowerOff/);
      }
    });

    it(`gets nothing from a later opening, in format ${format}`, async () => {
      const [record, stage] = [{ file: scratch() }, simulate()];
      await using({ device: stage, record }, (reader) => reader.connect());
      await using(
        { device: stage, record },
        (reader) => (stage.remove(), once(reader, 'cardRemoved')),
      );
      for (const addition of [(reader) => reader.firmwareVersion(), (_, card) => send(card, READ)])
        await rejectsCode(
          replayed(convert(record.file), async (reader) =>
            addition(reader, await reader.connect()),
          ),
          'REPLAY_MISMATCH',
        );
    });

    it(`replays through a wrapper that copies each message, in format ${format}`, async () => {
      const device = await replay(convert(await recorded(simulate('acr83-tpdu'), sessionWith())));
      await using(
        {
          device: overriding(device, {
            write: (endpoint, data) => device.write(endpoint, Buffer.from(data)),
          }),
        },
        sessionWith(),
      );
      device.assertUsedUp();
    });
  }

  it('has to connect if it did', async () => {
    const file = await recorded(simulate(), (reader) => reader.connect());
    const device = await replayed(file, () => undefined);
    throwsCode(() => device.assertUsedUp(), 'REPLAY_MISMATCH', /1 more command .*IccPowerOn/);
  });

  for (const [name, request, changes] of [
    ['acr83-piv', PIV, [{ maxLength: 7 }, { prompts: false }, { endOn: ['max-length'] }]],
    ['pad-reiner', { format: 'openpgp', reference: 0x81 }, [{ maxLength: 7 }, { prompts: false }]],
    ['pad-cherry-kc1000', { format: 'openpgp', reference: 0x81 }, [{ length: 6 }]],
  ]) {
    it(`is held to the PIN entry of ${name}`, async () => {
      const { file } = PROGRAMS.find((it) => it.name === name);
      const common = [
        { reference: 0x82 },
        { format: 'iso9564-2' },
        { minLength: 7 },
        { entrySeconds: 9 },
        { language: 0x407 },
      ];
      for (const change of [...common, ...changes]) {
        await using({ device: await replay(file) }, async (reader) =>
          rejectsCode(
            (await reader.connect()).verifyPin({ ...request, ...change }),
            'REPLAY_MISMATCH',
            /Secure/,
          ),
        );
      }
    });
  }

  it('is shown both APDUs where the messages differ anyway', async () => {
    const file = await recorded(simulate('acr83-tpdu'), sessionWith());
    const reader = await openReader({ device: await replay(file), level: 'short-apdu' });
    await rejectsCode(
      send(await reader.connect(), '00b0000005'),
      'REPLAY_MISMATCH',
      /00 b0 00 00 04\n[^]*00 b0 00 00 05\n/,
    ).finally(() => reader.close());
  });
});
