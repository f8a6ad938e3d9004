// What has to work under every runner's fake timers. No scenario moves the fake clock unless it says so.
const assert = require('node:assert/strict');
const { once } = require('node:events');
const { mkdtempSync, readFileSync, writeFileSync } = require('node:fs');
const { gzipSync } = require('node:zlib');

const CHALLENGE = '00 84 00 00 08';
const PIV = { format: 'piv', reference: 0x80 };

/** Two sessions that are recorded beforehand, with real timers. `hand` is absent in a replay. */
const SESSIONS = {
  async removal(reader, hand) {
    const removed = once(reader, 'cardRemoved');
    assert.equal((await (await reader.connect()).transmit(CHALLENGE)).sw, 0x9000);
    hand?.remove();
    await removed;
  },
  async unplugging(reader, hand) {
    const removed = once(reader, 'removed');
    await reader.connect();
    hand?.unplug();
    await removed;
  },
};

const load = () => ({
  ...require('usb-ccid'),
  ...require('usb-ccid/capture'),
  ...require('usb-ccid/simulator'),
  pcsclite: require('usb-ccid/pcsclite'),
});

const scratch = () => `${mkdtempSync(`${__dirname}/scratch-`)}/capture`;

async function withReader(options, session) {
  const reader = await load().openReader(options);
  try {
    await session(reader);
  } finally {
    await reader.close();
  }
}

function record(name, file = `${__dirname}/${name}.pcapng`) {
  const device = load().simulate('acr83');
  return withReader({ device, record: file }, (reader) => SESSIONS[name](reader, device));
}

async function replayed(name, file = `${__dirname}/${name}.pcapng`, options = {}) {
  const device = await load().replay(file, options);
  await withReader({ device }, SESSIONS[name]);
  device.assertUsedUp();
}

function onSimulator(session) {
  const device = load().simulate('acr83-tpdu');
  return withReader({ device }, async (reader) => session(await reader.waitForCard(), device));
}

function gzipped(change = (bytes) => bytes) {
  const file = scratch();
  writeFileSync(file, change(gzipSync(readFileSync(`${__dirname}/removal.pcapng`))));
  return file;
}

const SCENARIOS = {
  'an APDU and a PIN entry': () =>
    onSimulator(async (card, device) => {
      assert.equal((await card.transmit(CHALLENGE)).sw, 0x9000);
      device.keypad.press('123456', 'enter');
      assert.equal((await card.verifyPin(PIV)).status, 'ok');
    }),
  'a cold reset': () => onSimulator((card) => card.reset({ cold: true })),
  'a slow reader': () =>
    onSimulator((card, device) => {
      device.inject({ type: 'slow-reply', ms: 20, on: 'XfrBlock' });
      return card.transmit(CHALLENGE);
    }),
  'a time limit': () =>
    onSimulator((card) =>
      assert.rejects(card.verifyPin({ ...PIV, timeoutMs: 200 }), { code: 'OUTCOME_UNKNOWN' }),
    ),
  "moving the fake clock past the pad's time limit": (advance) =>
    onSimulator(async (card, device) => {
      const entry = card.verifyPin(PIV);
      await once(device, 'keypad');
      advance(60_000);
      assert.equal((await entry).status, 'timeout');
    }),
  'a replayed removal': () => replayed('removal'),
  'a replayed unplugging': () => replayed('unplugging'),
  'a replay at the recorded pace': () => replayed('removal', undefined, { timing: 'recorded' }),
  'a gzipped capture': () => replayed('removal', gzipped()),
  async 'a gzipped capture that lacks its end'() {
    const warnings = [];
    const file = gzipped((bytes) => bytes.subarray(0, -4));
    await replayed('removal', file, { onWarning: (warning) => warnings.push(warning) });
    assert.match(warnings.join(), /cut short/);
  },
  async 'a damaged gzipped capture'() {
    const file = gzipped((bytes) => bytes.fill(0xff, 10, 40));
    await replayed('removal', file).then(assert.fail, (error) => {
      if (error.code !== 'INVALID_CAPTURE') throw error;
    });
  },
  async 'recording to a file'() {
    const file = scratch();
    await record('removal', file);
    await replayed('removal', file);
  },
  async 'the watcher, as a reader leaves and returns'() {
    const device = load().simulate('acr83');
    const watcher = load().watchReaders({ devices: [device] });
    await once(watcher, 'reader');
    device.unplug();
    await once(watcher, 'readerRemoved');
    device.plug();
    await once(watcher, 'reader');
    await watcher.close();
  },
  async 'the USB/IP server, or its remedy where sockets stand still'() {
    try {
      await (await load().serveUsbIp(load().simulate('acr83'), { port: 0 })).close();
    } catch (error) {
      const isSinon = require.cache[require.resolve('sinon')] !== undefined;
      if (!isSinon || !/toFake/.test(error.message)) throw error;
    }
  },
  async 'the drop-in'() {
    const pcsc = load().pcsclite({ devices: [load().simulate('acr83')] });
    const [reader] = await once(pcsc, 'reader');
    await once(reader, 'status');
    const call = (method, ...args) =>
      new Promise((resolve, reject) =>
        reader[method](...args, (error, result) => (error ? reject(error) : resolve(result))),
      );
    const protocol = await call('connect', {});
    assert.equal((await call('transmit', Buffer.of(0, 0x84, 0, 0, 8), 10, protocol)).length, 10);
    await call('disconnect', reader.SCARD_UNPOWER_CARD);
    pcsc.close();
    await once(reader, 'end');
  },
};

/**
 * Declares each scenario as a test. `fake` and `restore` switch the runner's fake timers on and off.
 * The package is loaded before that if LOAD is `first`, and otherwise by the first test.
 */
function declare(it, { fake, advance, restore }) {
  if (process.env.LOAD === 'first') load();
  for (const [name, scenario] of Object.entries(SCENARIOS)) {
    it(name, async () => {
      await fake();
      try {
        // Without this the scenarios would pass if the timers were not fake at all.
        let fired = false;
        setTimeout(() => (fired = true), 1000);
        advance(1000);
        assert.ok(fired, 'The timers are real');
        await scenario(advance);
      } finally {
        restore();
      }
    });
  }
}

module.exports = { declare, record, NAMES: Object.keys(SCENARIOS) };
