/**
 * Usage: node tour.cjs MODULE
 *
 * Uses every part of pcsclite's API and prints what it sees, a line at a time. It is the same on the
 * real module and on the drop-in. A line that starts with `?` asks the test to do something.
 */
const { once } = require('node:events');
const { setTimeout: sleep } = require('node:timers/promises');

const pcsc = require(process.argv[2])();

const bytes = (text) => Buffer.from(text.replace(/\s/g, ''), 'hex');
const show = (value) => {
  if (value instanceof Error) return value.message;
  return Buffer.isBuffer(value) ? `<${value.toString('hex')}>` : String(value);
};

/** For an empty slot, whether pcscd still reports the last card's sharing is a race. */
const [EMPTY, SHARING] = [0x10, 0x180];
const showState = (state) => (state & EMPTY ? state & ~SHARING : state).toString(16);

const SELECT = bytes('00 A4 04 00 07 A0 00 00 00 79 01 00');
const CONTAINER = bytes('00 A4 04 00 07 A0 00 00 01 16 DB 00');
const VERIFY = bytes('00 20 00 80 06 31 32 33 34 35 36');
const ASK_VERIFIED = bytes('00 20 00 80');
const VERIFY_ON_PAD = bytes(
  `00 00 82 08 00 0804 02 01 0904 00 000000 0D000000 00200080 08 ${'FF'.repeat(8)}`,
);
const NOTHING = Buffer.alloc(0);
const [T0, T1, RAW] = [1, 2, 4];
const [EXCLUSIVE, SHARED, DIRECT] = [1, 2, 3];
const [LEAVE, RESET, UNPOWER, EJECT] = [0, 1, 2, 3];

/** A reader whose calls are awaited and printed, and whose events are printed when asked for. */
function narrate(reader) {
  const events = [];
  const note = (line) => events.push(line) && reader.emit('noted');
  reader.on('status', ({ state, atr }) => {
    // pcscd reports a change in sharing alone only if it happens to wake up.
    const steady = ~(reader.SCARD_STATE_INUSE | reader.SCARD_STATE_EXCLUSIVE);
    const was = reader.state & steady;
    if ((state & steady) !== was)
      note(`status ${showState(state)} ${show(atr)}, was ${showState(was)}`);
  });
  reader.on('error', (error) => note(`error ${error.message}`));
  reader.on('end', () => note(`end, listed: ${reader.name in pcsc.readers}`));

  return {
    reader,
    async event() {
      if (events.length === 0) await once(reader, 'noted');
      console.log(events.shift());
    },
    async call(method, ...args) {
      const asked = args.map((arg) =>
        arg.constructor === Object ? JSON.stringify(arg) : show(arg),
      );
      const results = await new Promise((resolve) => {
        reader[method](...args, (...all) => resolve(all));
      });
      console.log(`${method} ${asked.join(' ')}: [${results.map(show)}] ${reader.connected}`);
    },
  };
}

async function onQemu({ reader, event, call }) {
  const constants = [];
  for (const key in reader)
    if (/^(SCARD|IOCTL)_/.test(key) && key !== 'SCARD_CTL_CODE') constants.push(key);
  console.log(
    constants
      .sort()
      .map((key) => `${key}=${reader[key]}`)
      .join(' '),
    reader.SCARD_CTL_CODE(3400),
  );
  await event();
  await call('transmit', SELECT, 258, T0);
  await call('control', NOTHING, 0x42000d48, 258);
  await call('disconnect');
  await call('connect', { protocol: T1 });
  await call('connect');
  await call('connect');
  await call('transmit', CONTAINER, 258, T0);
  await call('transmit', SELECT, 258, T0);
  await call('transmit', bytes('00 C0 00 00 0D'), 258, T0);
  await call('transmit', bytes('00 FE 00 00 00'), 258, T0);
  await call('disconnect');
}

async function close({ reader, event }) {
  // The real module misses a close that comes before its thread is back to waiting for a change.
  await sleep(2000);
  reader.close();
  await event();
}

async function emptySlot({ event, call }) {
  await event();
  await call('connect', { share_mode: SHARED });
  await call('connect', { share_mode: 9 });
  await call('connect', { protocol: 0 });
  await call('connect', { share_mode: DIRECT });
  await call('control', NOTHING, 0x4200081e, 258);
  await call('control', NOTHING, 0x4200081e, 2);
  await call('control', Buffer.from('Hello'.padEnd(32)), 0x4200081f, 258);
  await call('control', bytes('04 00 00 00 00'), 0x42000dac, 258);
  await call('control', NOTHING, 0x42000123, 258);
  await call('transmit', SELECT, 258, T1);
  await call('disconnect', LEAVE);
  await call('connect', { share_mode: DIRECT, protocol: 0 });
  await call('disconnect');
}

async function exchanges({ event, call }) {
  console.log('? insert T=1');
  await event();
  await call('connect', { share_mode: DIRECT });
  await call('transmit', ASK_VERIFIED, 2, T1);
  await call('disconnect', LEAVE);
  await call('connect', { share_mode: SHARED, protocol: T0 });
  await call('connect', { share_mode: SHARED });
  await call('transmit', bytes('00 D6 00 00 04 01 02 03 04'), 2, T1);
  await call('transmit', bytes('00 B0 00 00 04'), 6, T1);
  await call('transmit', bytes('00 B0 00 00 04'), 5, T1);
  await call('transmit', bytes('00 B0 00 00 04'), 6, T0);
  await call('transmit', bytes('00 B0 00 00 04'), 6, RAW);
  await call('transmit', bytes('FF CA 00 00 00'), 258, T1);
  await call('disconnect', 7);
  console.log('? type 123456');
  await call('control', VERIFY_ON_PAD, 0x42330006, 2);
  await call('disconnect', LEAVE);
  await call('connect', { share_mode: SHARED, protocol: T0 });
  await call('connect', { share_mode: DIRECT });
  await call('transmit', ASK_VERIFIED, 2, T1);
  await call('disconnect', LEAVE);
}

async function dispositions({ call }) {
  for (const disposition of [LEAVE, RESET, UNPOWER, EJECT]) {
    await call('connect', { share_mode: EXCLUSIVE });
    await call('transmit', VERIFY, 2, T1);
    await call('disconnect', disposition);
    await call('connect', { share_mode: SHARED });
    await call('transmit', ASK_VERIFIED, 2, T1);
    await call('disconnect', LEAVE);
  }
}

async function removals({ event, call }) {
  await call('connect', { share_mode: SHARED });
  console.log('? remove');
  await event();
  await call('transmit', ASK_VERIFIED, 2, T1);
  await call('control', NOTHING, 0x4200081e, 258);
  console.log('? insert T=0');
  await event();
  await call('transmit', ASK_VERIFIED, 2, T1);
  await call('disconnect', LEAVE);
  await call('connect', { share_mode: SHARED });
  await call('transmit', bytes('00 A4 04 00 02 01 02 00'), 258, T0);
  await call('transmit', bytes('00 C0 00 00 02'), 258, T0);
  console.log('? remove');
  await event();
  await call('disconnect');
  console.log('? insert mute');
  await event();
  await call('connect');
  console.log('? remove');
  await event();
}

async function tour(qemu, acr83) {
  for (const { reader } of [qemu, acr83]) console.log(`reader ${pcsc.readers[reader.name].name}`);
  await onQemu(qemu);
  await close(qemu);
  for (const part of [emptySlot, exchanges, dispositions, removals]) await part(acr83);
  await close(acr83);
  console.log('done');
  pcsc.close();
}

// The real module sometimes reports its own close as "Command cancelled".
pcsc.on('error', ({ message }) => message.endsWith('(0x80100002)') || console.log(message));

const found = [];
pcsc.on('reader', (reader) => {
  if (found.push(narrate(reader)) < 2) return;
  tour(
    ...[/Gemalto|QEMU/, /ACR83/].map((name) => found.find(({ reader }) => name.test(reader.name))),
  );
});
