/**
 * The programs that made the recordings in this folder, written against release 0e3d3f4. Neither
 * they nor the recordings are ever changed.
 *
 * `run(open, hand)` checks its own results. `open(options)` opens the reader. `hand` is the
 * simulated reader, on which a person's part is done; a replay has none.
 */
const assert = require('node:assert/strict');
const { once } = require('node:events');
const { setTimeout: sleep } = require('node:timers/promises');

const SELECT = '00a4040005a00000030800';
const FCI = '6f078405a0000003089000';
const READ = '00b0000004';
const ZEROS = '000000009000';
const VERIFY = '0020008008313233343536ffff';
const PIV = { format: 'piv', reference: 0x80 };
const OPENPGP = { format: 'openpgp', reference: 0x81 };

const FEATURES = {
  tpdu: 0x1_0030,
  tpduAutoPps: 0x1_00ba,
  shortApdu: 0x2_0040,
  extendedApdu: 0x4_04ba,
};

/** A made-up class descriptor. */
function descriptor({ features = FEATURES.tpdu, slots = 1, rates = 0, maxMessage = 271 } = {}) {
  const bytes = Buffer.from(
    '36210001000703000000a00f0000a00f000000002a00002440050000fe0000000000000000000000300001000f010000000000000301',
    'hex',
  );
  bytes[4] = slots - 1;
  bytes[27] = rates;
  bytes.writeUInt32LE(features, 40);
  bytes.writeUInt32LE(maxMessage, 44);
  return bytes;
}

const counting = (length) => Buffer.from(Array.from({ length }, (_, i) => i)).toString('hex');

async function send(card, apdu, options) {
  const { data, sw } = await card.transmit(apdu, options);
  return data.toString('hex') + sw.toString(16).padStart(4, '0');
}

async function useFile(open) {
  const card = await (await open()).connect();
  assert.equal(await send(card, SELECT), FCI);
  assert.equal(await send(card, `00d60000f0${counting(240)}`), '9000');
  assert.equal(await send(card, '00b00000f0'), `${counting(240)}9000`);
  assert.equal(await send(card, VERIFY), '9000');
  assert.equal(await send(card, '00ee0000'), '6d00');
}

async function useExtendedApdus(open) {
  const card = await (await open()).connect();
  assert.equal(await send(card, `00d60000000258${counting(600)}`), '9000');
  assert.equal(await send(card, '00b000000000c8'), `${counting(200)}9000`);
  if (card.protocol === 'T=1')
    assert.equal(await send(card, '00b00000000258'), `${counting(600)}9000`);
}

const usePad =
  (request, changesPin = true) =>
  async (open, hand) => {
    const pins = ['123456', '654321', '654321'].flatMap((pin) => [pin, 'enter']);
    hand?.keypad.press('000000', 'enter', '1', 'cancel', '123456', 'enter', ...pins);
    const card = await (await open()).connect();
    assert.deepEqual(await card.verifyPin(request), { status: 'wrong', sw: 0x63c2, triesLeft: 2 });
    assert.deepEqual(await card.verifyPin(request), { status: 'cancelled' });
    assert.equal(await send(card, READ), ZEROS);
    assert.deepEqual(await card.verifyPin(request), { status: 'ok', sw: 0x9000 });
    if (changesPin) assert.deepEqual(await card.changePin(request), { status: 'ok', sw: 0x9000 });
    assert.equal(await send(card, READ), ZEROS);
  };

async function swapCards(open, hand, simulateCard) {
  const reader = await open();
  await assert.rejects(reader.connect(), { code: 'NO_CARD' });
  if (hand) setTimeout(() => hand.insert(), 20);
  const first = await reader.waitForCard();
  assert.equal(await send(first, SELECT), FCI);
  hand?.remove();
  await once(reader, 'cardRemoved');
  await assert.rejects(send(first, READ), { code: 'CARD_REMOVED' });
  if (hand) setTimeout(() => hand.insert(simulateCard({ protocol: 'T=0' })), 20);
  const second = await reader.waitForCard();
  assert.equal(second.protocol, 'T=0');
  assert.equal(await send(second, SELECT), FCI);
}

/** The card is out again by the second GetSlotStatus, which this release sent before each power-on. */
async function bounceCard(open, hand) {
  const reader = await open();
  const connectOnInsertion = () =>
    new Promise((resolve) => {
      reader.once('card', () => resolve(reader.connect()));
      if (hand) setTimeout(() => hand.insert(), 20);
    });
  let commands = 0;
  hand?.on('command', () => ++commands === 2 && hand.remove());
  await assert.rejects(connectOnInsertion(), { code: 'NO_CARD' });
  assert.equal(await send(await connectOnInsertion(), SELECT), FCI);
}

async function resetCard(open) {
  const reader = await open();
  const card = await reader.connect();
  await card.reset();
  assert.equal(await send(card, READ), ZEROS);
  await card.reset({ cold: true });
  assert.equal(await send(card, READ), ZEROS);
  await card.powerOff();
  assert.equal(await reader.status(), 'inactive');
  assert.equal(await send(await reader.connect(), READ), ZEROS);
}

async function giveUp(open, hand) {
  const card = await (await open()).connect();
  await assert.rejects(card.verifyPin({ ...PIV, signal: AbortSignal.timeout(60) }), {
    code: 'ABORTED',
  });
  assert.equal(await send(card, READ), ZEROS);
  hand?.inject({ type: 'slow-reply', ms: 300, on: 'XfrBlock' });
  await assert.rejects(send(card, READ, { timeoutMs: 60 }), { code: 'OUTCOME_UNKNOWN' });
  assert.equal(await send(card, READ), ZEROS);
}

const T0 = { protocol: 'T=0' };
const withId = (vendorId, productId, fields, more) => ({
  vendorId,
  productId,
  descriptor: descriptor(fields),
  ...more,
});
const pad = (name, vendorId, productId, request, features) => ({
  name: `pad-${name}`,
  model: withId(vendorId, productId, { features }, { escape: () => '' }),
  // The simulator cannot read these two pads' structure for a change.
  run: usePad(request, !/spr532|st2000/.test(name)),
});

/** `model` and `card` are the simulator's; a program without `model` ran on QEMU's reader. */
module.exports = [
  { name: 'acr83-t1', model: 'acr83', run: useFile },
  { name: 'acr83-t0', model: 'acr83', card: T0, run: useFile },
  { name: 'acr83-tpdu-t1', model: 'acr83-tpdu', run: useFile },
  { name: 'acr83-tpdu-t0', model: 'acr83-tpdu', card: T0, run: useFile },
  {
    name: 'acr83-tpdu-crc',
    model: 'acr83-tpdu',
    card: { atr: '3B90968171404501F2' },
    run: useFile,
  },
  { name: 'acr83-tpdu-envelope', model: 'acr83-tpdu', card: T0, run: useExtendedApdus },
  { name: 'acr83-piv', model: 'acr83', run: usePad(PIV) },
  { name: 'acr83-openpgp', model: 'acr83', run: usePad({ ...OPENPGP, length: 6 }) },
  { name: 'acr83-tpdu-openpgp', model: 'acr83-tpdu', run: usePad({ ...OPENPGP, length: 6 }) },
  { name: 'acr83-cards', model: 'acr83', card: null, run: swapCards },
  { name: 'acr83-bounce', model: 'acr83', card: null, run: bounceCard },
  { name: 'acr83-tpdu-resets', model: 'acr83-tpdu', run: resetCard },
  { name: 'acr83-tpdu-giving-up', model: 'acr83-tpdu', run: giveUp },
  { name: 'acr83-t0-giving-up', model: 'acr83', card: T0, run: giveUp },
  {
    name: 'acr83-vendor-commands',
    model: 'acr83',
    card: null,
    async run(open, hand) {
      hand?.keypad.press('4711', 'enter');
      const reader = await open();
      assert.equal(await reader.firmwareVersion(), '4600');
      await reader.display(['Amount?', '']);
      assert.deepEqual(await reader.readKeys(), {
        reason: 'enter',
        digits: hand ? '4711' : '0000',
      });
      await reader.close();
      await (await open()).display('Thank you');
    },
  },
  {
    name: 'acr83-tpdu-line-faults',
    model: 'acr83-tpdu',
    async run(open, hand) {
      const card = await (await open()).connect();
      hand?.keypad.press('123456', 'enter');
      hand?.inject({ type: 'wtx', multiplier: 3 }, { type: 'time-extension', count: 2 });
      assert.equal((await card.verifyPin({ ...OPENPGP, length: 6 })).status, 'ok');
      for (const fault of [
        { type: 'damaged-block', direction: 'to-card' },
        { type: 'damaged-block', direction: 'from-card' },
        { type: 'repeated-block', direction: 'from-card' },
        { type: 'parity-error' },
        { type: 'stale-reply' },
        { type: 'split-reply' },
        { type: 'ifs-request', size: 64 },
      ]) {
        hand?.inject(fault);
        assert.equal(await send(card, SELECT), FCI);
      }
      hand?.inject({ type: 'lost-block', direction: 'from-card', times: 3 });
      await assert.rejects(send(card, READ), { code: 'OUTCOME_UNKNOWN' });
      assert.equal(await send(card, READ), ZEROS);
      hand?.inject({ type: 'stall', endpoint: 'in' });
      await assert.rejects(send(card, READ), { code: 'OUTCOME_UNKNOWN' });
      assert.equal(await send(card, `00d60000f0${counting(240)}`), '9000');
    },
  },
  {
    name: 'acr83-pulled',
    model: 'acr83',
    async run(open, hand) {
      const reader = await open();
      const card = await reader.connect();
      hand?.once('keypad', () => hand.remove());
      await assert.rejects(card.verifyPin({ ...OPENPGP, length: 6 }), { code: 'CARD_REMOVED' });
      if (hand) setTimeout(() => hand.insert(), 20);
      assert.equal(await send(await reader.waitForCard(), READ), ZEROS);
      hand?.unplug();
      await once(reader, 'removed');
    },
  },
  {
    name: 'acr83-3v-card',
    model: 'acr83',
    card: { voltages: [3] },
    async run(open) {
      const card = await (await open()).connect();
      assert.equal(card.voltage, 3);
      assert.equal(await send(card, READ), ZEROS);
    },
  },
  {
    name: 'acr83-mute-card',
    model: 'acr83',
    card: { atr: '' },
    run: async (open) => assert.rejects((await open()).connect(), { code: 'CARD_MUTE' }),
  },
  {
    name: 'acr83-tpdu-refused-pps',
    model: 'acr83-tpdu',
    async run(open, hand) {
      hand?.inject({ type: 'refuse-pps' });
      const card = await (await open()).connect();
      assert.equal(card.bitRate, 10_753);
      assert.equal(await send(card, READ), ZEROS);
    },
  },
  {
    name: 'polled-cards',
    model: { descriptor: descriptor(), interrupt: false },
    card: null,
    run: swapCards,
  },
  {
    name: 'data-rates',
    model: {
      descriptor: descriptor({ features: FEATURES.tpduAutoPps, rates: 2 }),
      dataRates: [10_752, 62_500],
    },
    async run(open) {
      const card = await (await open()).connect();
      assert.equal(card.bitRate, 62_500);
      assert.equal(await send(card, READ), ZEROS);
    },
  },
  {
    name: 'extended-level',
    model: { descriptor: descriptor({ features: FEATURES.extendedApdu }) },
    run: useExtendedApdus,
  },
  {
    name: 'two-slots',
    model: { descriptor: descriptor({ slots: 2 }) },
    async run(open, hand, simulateCard) {
      hand?.insert(simulateCard({ application: () => '019000' }), 1);
      const cards = [await (await open()).connect(), await (await open({ slot: 1 })).connect()];
      await sleep(5);
      for (const slot of [0, 1, 1, 0])
        assert.equal(await send(cards[slot], READ), slot ? '019000' : ZEROS);
    },
  },
  {
    name: 'acr122u',
    model: withId(0x072f, 0x2200, { features: FEATURES.shortApdu }, { bcdDevice: 0x0206 }),
    run: useFile,
  },
  ...[undefined, T0].map((card) => ({
    name: `acr1281u${card ? '-t0' : ''}`,
    model: withId(
      0x072f,
      0x2224,
      { features: FEATURES.extendedApdu, slots: 3, maxMessage: 522 },
      { escape: () => Buffer.from('\xe1\0\0\0\x0fACR1281U_V526.0', 'latin1') },
    ),
    card,
    async run(open) {
      const reader = await open();
      assert.match((await reader.escape('e000001800')).toString('latin1'), /V526/);
      await (card ? useExtendedApdus : useFile)(() => reader);
    },
  })),
  {
    name: 'apg8201',
    model: withId(0x072f, 0x8201, {}, { level: 'short-apdu', escape: () => '840002000030313942' }),
    async run(open) {
      const reader = await open();
      assert.equal(await reader.firmwareVersion(), '019B');
      await useFile(() => reader);
    },
  },
  pad('spr532-piv', 0x04e6, 0xe003, PIV, FEATURES.tpduAutoPps),
  pad('spr532-openpgp', 0x04e6, 0xe003, OPENPGP, FEATURES.tpduAutoPps),
  pad('cherry-kc1000', 0x046a, 0x00a1, OPENPGP, FEATURES.extendedApdu),
  pad('cherry-st2000', 0x046a, 0x003e, OPENPGP, FEATURES.tpduAutoPps),
  pad('cherry-xx44', 0x046a, 0x0010, OPENPGP, FEATURES.tpduAutoPps),
  pad('gemalto', 0x08e6, 0x3478, PIV),
  pad('ezio-shield', 0x08e6, 0x34c2, OPENPGP),
  pad('omnikey-3821', 0x076b, 0x3821, OPENPGP, FEATURES.extendedApdu),
  pad('reiner', 0x0c4b, 0x0500, OPENPGP, FEATURES.extendedApdu),
  pad('dell', 0x413c, 0x2101, PIV),
  {
    name: 'qemu-cac',
    async run(open) {
      const card = await (await open()).connect();
      assert.match(await send(card, '00a4040c07a0000000790100'), /9000$/);
      await card.reset();
      assert.equal(await send(card, '00a4040c07a00000007901ff'), '6a82');
    },
  },
];
