/** Each secret command, by each route, looked for in each outlet. */
import { expect } from 'chai';
import fc from 'fast-check';
import { fixture, replay } from '../../lib/capture';
import { simulate, simulateCard } from '../../lib/simulator';
import { decoded, recorded, scratch, urbsOf, using } from '../capture/support';
import { bytes, seeded } from '../support/assertions';
import { atrWithTck, descriptor } from '../support/readers';

const byte = (value) => value.toString(16).padStart(2, '0');
const withLength = (start, data) => start + byte(data.length / 2) + data;
const apdu = (header) => (secret) => withLength(header, secret);

const VENDORS_OWN = '80d10102';
const mask = ({ cla, ins }) => ({ command: cla === 0x80 && ins === 0xd1 });

const COMMANDS = {
  ...Object.fromEntries(
    `00200081 0c210081 00240080 90250080 a0260001 a0280001 002c0081 002d0081
     00da00d3 10da00d3 00da00f9 00da0101 00da0162 00da016e b02a0000 b0400103 b0420100 b0440100
     b0460100 f02a0001 80500000 00e00800 80f40000 84f40b01 80e30000 8ce50401 00820181 ff9a0402
     ffd20001 ff200000 ${VENDORS_OWN}`
      .split(/\s+/)
      .map((header) => [header, apdu(header)]),
  ),
  'Cryptoflex PIN file': (secret) => withLength('c0d60000', `ffffff${secret}`.padEnd(46, '0')),
};

const asIs = (command) => [command];
const WRAPPERS = {
  'as it is': asIs,
  'with Le': (command) => [`${command}00`],
  ENVELOPE: (command) => [withLength('00c20000', command)],
  'ENVELOPEs of 3 bytes': (command) =>
    command.match(/.{1,6}/g).map((part) => withLength('00c20000', part)),
  'odd ENVELOPE': (command) => [withLength('00c30000', withLength('52', command))],
  'odd ENVELOPEs, cut after the tag': (command) =>
    ['52', withLength('', command)].map((part) => withLength('00c30000', part)),
  InDataExchange: (command) => [withLength('ff000000', `d44001${command}`)],
  'InDataExchange with a wrong Lc': (command) => [
    withLength('ff000000', `d44001${command.slice(0, -2)}`),
  ],
  InCommunicateThru: (command) => [withLength('ff000000', `d4420a01${command}`)],
  'direct transmit': (command) => [withLength('ff000000', command)],
  'transparent exchange': (command) => [
    withLength('ffc20001', `5f460440420f00${withLength('95', command)}900200ff810000`),
  ],
  'pass-through': (command) => [withLength('fffe0000', command)],
  'ACS exchange': (command) => [withLength('e0000024', command)],
  'ENVELOPE in InDataExchange': (command) => [
    withLength('ff000000', `d44001${withLength('00c20000', command)}`),
  ],
};
const FOR_KNOWN_COMMANDS = {
  'a wrapper that is not known, in extended form': (command) => [
    withLength('ff700000', `0102${command.slice(0, 8)}0000${command.slice(8)}0000`),
  ],
  'a wrapper that is not known': (command) => [withLength('ffa00005', `0100f3000064${command}`)],
};

const ANSWER = 'a55a9000';
const card = (options) => simulateCard({ application: () => bytes(ANSWER), ...options });
const generic = (fields) =>
  simulate(
    { vendorId: 1, productId: 2, descriptor: descriptor(fields), escape: () => ANSWER },
    { card: card({}) },
  );
const transmit = async (reader, command) => (await reader.connect()).transmit(command);
const IFSC_3 = atrWithTck('8081310345');

const ROUTES = {
  'T=1': [() => simulate('acr83-tpdu', { card: card({}) }), transmit],
  'T=1 in blocks of 3': [() => simulate('acr83-tpdu', { card: card({ atr: IFSC_3 }) }), transmit],
  'T=0': [() => simulate('acr83-tpdu', { card: card({ protocol: 'T=0' }) }), transmit],
  'APDU level': [() => generic({ dwFeatures: 0x4_00ba }), transmit],
  escape: [() => generic({}), (reader, command) => reader.escape(command)],
  control: [() => generic({}), (reader, command) => reader.control(0x4200_0001, command)],
};

function logInto(lines) {
  const write = (fields, message) => lines.push(`${message} ${JSON.stringify(fields)}`);
  return { trace: write, debug: write };
}

/** The text of every outlet, in lower case and with no spaces. */
async function outletsOf(commands, [makeDevice, send]) {
  const log = [];
  const errors = [];
  const note = (error) => errors.push(`${error.code} ${error.message} ${error.cause?.message}`);
  const sendAll = async (reader, all = commands) => {
    for (const command of all) await send(reader, command).catch(note);
  };
  const record = scratch();
  await using({ device: makeDevice(), record, mask, logger: logInto(log) }, sendAll);

  const unmasked = await recorded(makeDevice(), (reader) => sendAll(reader), { mask: false });
  const changed = [...commands.slice(0, -1), '00b0000001'];
  const other = await recorded(makeDevice(), (reader) => sendAll(reader, changed));
  for (const mode of ['messages', 'apdus']) {
    // The command as what was expected, and then as what came.
    for (const [file, sent] of [
      [unmasked, changed],
      [other, commands],
    ]) {
      const device = await replay(file, { mode });
      await using({ device, mask, logger: logInto(log) }, (reader) => sendAll(reader, sent));
    }
  }
  expect(errors.filter((text) => text.includes('REPLAY_MISMATCH'))).to.have.length(4);
  const outlets = {
    log: log.join(),
    errors: errors.join(),
    // Without the times, which can hold any bytes.
    recording: (await urbsOf(record)).map(({ data }) => data.toString('hex')).join(),
    transcript: JSON.stringify(await decoded(unmasked, { mask })),
    'transcript of the recording': JSON.stringify(await decoded(record, { mask: false })),
  };
  return Object.entries(outlets).map(([name, text]) => [
    name,
    text.replace(/\s/g, '').toLowerCase(),
  ]);
}

describe('a secret', () => {
  // Three equal bytes, which nothing else in any outlet has, are in every block and ENVELOPE of three.
  const secretOf = (value) => byte(value).repeat(9);
  const secrets = fc.constantFrom(0x9d, 0xb7, 0xcb, 0xd9, 0xeb);

  async function expectHidden(command, wrap, route, value) {
    for (const [name, text] of await outletsOf(wrap(command(secretOf(value))), route)) {
      const at = text.indexOf(byte(value).repeat(3));
      expect(at, `${name}: ${text.slice(Math.max(at - 80, 0), at + 20)}`).to.equal(-1);
    }
  }

  it('shows in every outlet when its command is not known, so the search works', async () => {
    const outlets = await outletsOf([apdu('80d20102')(secretOf(0x9d))], ROUTES['T=1']);
    for (const [name, text] of outlets) expect(text, name).to.include(secretOf(0x9d));
  });

  const RUNS = process.env.USB_CCID_LONG ? 100 : 1;
  const routes = Object.values(ROUTES);
  // A hook is not asked about those, and the PIN file is known by its short Lc.
  const wrappersFor = (name) =>
    Object.values({
      ...WRAPPERS,
      ...(name !== VENDORS_OWN && !name.includes('file') && FOR_KNOWN_COMMANDS),
    });

  for (const [i, [name, route]] of Object.entries(ROUTES).entries()) {
    it(`shows nowhere when each command goes by ${name}, in any wrapper`, () => {
      const wrapped = Object.entries(COMMANDS).map(([name, command]) =>
        fc.constantFrom(...wrappersFor(name)).map((wrap) => (secret) => wrap(command(secret))),
      );
      return fc.assert(
        fc.asyncProperty(fc.tuple(...wrapped), secrets, (all, value) =>
          expectHidden(asIs, ([secret]) => all.flatMap((each) => each(secret)), route, value),
        ),
        { ...seeded(RUNS), seed: i },
      );
    }).timeout(120_000);
  }

  // A mismatch shows one command, so each has to be the last once.
  it('shows in no mismatch, whatever the command and the wrapper', async () => {
    for (let round = 0; round < RUNS; round++) {
      for (const [i, [name, command]] of Object.entries(COMMANDS).entries()) {
        const wrappers = wrappersFor(name);
        const [wrap, route] = [
          wrappers[(i + round) % wrappers.length],
          routes[(i + Math.floor(round / wrappers.length)) % routes.length],
        ];
        await expectHidden(command, wrap, route, 0xb7);
      }
    }
  }).timeout(600_000);

  it('shows nowhere when its wrapper comes in several blocks', async () => {
    for (const wrap of wrappersFor(''))
      await expectHidden(COMMANDS['00da00d3'], wrap, ROUTES['T=1 in blocks of 3'], 0xb7);
  });

  it('that is a tag password, or is in an escape that cannot be parsed, shows nowhere', async () => {
    const password = (secret) => `1b${secret.slice(0, 8)}`;
    await expectHidden(password, WRAPPERS.InDataExchange, ROUTES['T=0'], 0xcb);
    await expectHidden(password, WRAPPERS['transparent exchange'], ROUTES.escape, 0xcb);
    await expectHidden((secret) => `7e${secret}`, asIs, ROUTES.escape, 0xcb);
  });
});

describe('a mask hook', () => {
  const READ = '80d1000000';
  const hook = ({ ins }) => ({ command: ins === 0xd1, response: ins === 0xd1 });
  const [makeDevice] = ROUTES['T=1'];

  async function logOf(options, session) {
    const lines = [];
    await using({ ...options, logger: logInto(lines) }, session);
    return lines.join();
  }

  for (const [name, [make, send]] of Object.entries(ROUTES)) {
    it(`hides a response by ${name}, wrapped or not, and keeps the status word`, async () => {
      // The simulated T=0 card keeps an ENVELOPE for itself.
      const enveloped = name === 'T=0' ? [] : WRAPPERS.ENVELOPE(READ);
      for (const command of [READ, ...WRAPPERS.InDataExchange(READ), ...enveloped]) {
        const record = scratch();
        const log = await logOf({ device: make(), record, mask: hook }, (reader) =>
          send(reader, command),
        );
        expect(log).not.to.include('a55a');
        const transcript = JSON.stringify(await decoded(record, { mask: false }));
        expect(transcript).to.include('****9000').and.not.include('a55a');
      }
    });
  }

  it('hides a response that T=1 repeats in the next exchange, or that odd ENVELOPEs bring', async () => {
    const [device, record] = [makeDevice(), scratch()];
    const log = await logOf({ device, record, mask: hook }, async (reader) => {
      await transmit(reader, READ);
      device.inject({ type: 'repeated-block', direction: 'from-card' });
      for (const part of ['520780d10000', '025c00'])
        await transmit(reader, withLength('00c30000', part));
    });
    const entries = await decoded(record, { mask: false });
    expect(entries.filter(({ t1 }) => t1?.includes('repeated'))).to.have.length(1);
    expect(log + JSON.stringify(entries)).not.to.include('a55a');
  });

  it("hides in the log what the application's own GET RESPONSE fetches", async () => {
    const log = await logOf({ device: makeDevice(), mask: hook }, async (reader) => {
      for (const command of [READ, '00c0000002', '00b0000002']) await transmit(reader, command);
    });
    expect(log.match(/response \{"apdu":"[^"]*/g).map((line) => line.slice(-8))).to.deep.equal([
      '****9000',
      '****9000',
      ANSWER,
    ]);
  });

  it('covers the log when it is given to record, to replay or to fixture', async () => {
    const file = scratch();
    const session = (reader) => transmit(reader, apdu(VENDORS_OWN)('9d9d9d'));
    for (const options of [
      async () => ({ device: makeDevice(), record: { file, mask } }),
      async () => ({ device: await replay(file, { mask }) }),
      () => fixture(file, { mask }),
    ]) {
      expect(await logOf(await options(), session))
        .to.include(`${VENDORS_OWN}********`)
        .and.not.include('9d9d');
    }
  });

  it('that throws hides the whole exchange in the log, and the card is not disturbed', async () => {
    const broken = () => expect.fail('broken hook');
    const log = await logOf({ device: makeDevice(), mask: broken }, async (reader) =>
      expect((await transmit(reader, '00d60000039d9d9d')).sw).to.equal(0x9000),
    );
    expect(log)
      .to.include('00d60000********')
      .and.not.match(/9d9d|a55a/);
  });

  it('does not outlive its reader', async () => {
    const device = makeDevice();
    await using({ device, mask: hook }, () => undefined);
    expect(await logOf({ device }, (reader) => transmit(reader, READ))).to.include(ANSWER);
  });
});
