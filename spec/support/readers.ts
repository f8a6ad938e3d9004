/** Simulated readers, opened for one test and closed after it. */
import { encodeClassDescriptor, parseClassDescriptor } from '../../lib/ccid/descriptor';
import { openReader } from '../../lib/index';
import { simulate, simulateCard } from '../../lib/simulator/index';
import { bytes } from './assertions';

export const MODELS = ['acr83', 'acr83-tpdu'];
export const PROTOCOLS = ['T=0', 'T=1'];
export const EVERY_MODE = MODELS.flatMap((model) =>
  PROTOCOLS.map((protocol) => ({ model, protocol })),
);
export const CHALLENGE = '0084000008';
export const PIV = { format: 'piv', reference: 0x80 };

const BASE = parseClassDescriptor(
  bytes(
    '36210001000703000000a00f0000a00f000000002a00002440050000fe0000000000000000000000300001000f010000000000000301',
  ),
);

/** The class descriptor of a plain TPDU reader with a PIN pad, with some fields changed. */
export const descriptor = (fields = {}) => encodeClassDescriptor({ ...BASE, ...fields });

/** An ATR from the bytes between TS and TCK. */
export function atrWithTck(body) {
  return Buffer.from([0x3b, ...bytes(body), bytes(body).reduce((a, b) => a ^ b)]);
}

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Answers with the command itself, so that a test sees what arrived and that it came back whole. */
export const echo = (apdu) => Buffer.concat([apdu.subarray(0, 65536), bytes('9000')]);

/** Call inside a `describe`. Gives `open` and `connect`, and `keep` for anything else to close. */
export function useReaders() {
  const toClose = [];
  afterEach(() => Promise.all(toClose.splice(0).map((each) => each.close())));
  const keep = (each) => (toClose.push(each), each);

  async function open(
    model = 'acr83',
    cardOptions = {},
    { wrap = (device) => device, ...options } = {},
  ) {
    const chip = cardOptions && simulateCard(cardOptions);
    const device = simulate(model, { card: chip });
    const sent = [];
    const apdus = [];
    device.on('command', (message) => sent.push(message));
    chip?.on('apdu', (apdu) => apdus.push(apdu.toString('hex')));
    const reader = keep(await openReader({ device: wrap(device), ...options }));
    /** The payloads of the commands of one type, in hex. */
    const payloads = (type) => sent.filter((m) => m[0] === type).map((m) => m.toString('hex', 10));
    return { device, reader, chip, sent, apdus, payloads };
  }

  async function connect(model?, cardOptions?, options?) {
    const opened = await open(model, cardOptions, options);
    return { ...opened, card: await opened.reader.connect() };
  }
  return { open, connect, keep };
}

/** A device with some of its methods replaced. */
export function overriding(device, methods) {
  const names = ['claim', 'release', 'control', 'write', 'read', 'cancel', 'clearHalt', 'close'];
  return {
    descriptors: device.descriptors,
    ...Object.fromEntries(names.map((name) => [name, device[name].bind(device)])),
    ...methods,
  };
}

/**
 * Puts a script in front of a simulated reader. Where `answer(command)` gives reads, the command is
 * answered with those; `SS` in them stands for its bSeq. Other commands go to the simulator.
 */
export const scripted = (answer) => (device) => {
  let reads;
  let endRead;
  return overriding(device, {
    write(endpoint, command) {
      reads = answer(command)?.map((read) =>
        bytes(read.replaceAll('SS', command.toString('hex', 6, 7))),
      );
      return reads ? Promise.resolve(command.length) : device.write(endpoint, command);
    },
    read(endpoint, length) {
      if (endpoint !== 0x81 || !reads) return device.read(endpoint, length);
      return reads.length > 0
        ? Promise.resolve(reads.shift())
        : new Promise((resolve) => (endRead = resolve));
    },
    cancel(endpoint) {
      if (endpoint === 0x81) endRead?.(Buffer.alloc(0));
      device.cancel(endpoint);
    },
  });
};

/** A reply for `scripted`. */
export function reply(type, data = '', status = '000000') {
  const length = Buffer.alloc(4);
  length.writeUInt32LE(bytes(data).length);
  return `${type}${length.toString('hex')}00SS${status}${data}`;
}

/** Gives a test the interrupt pipe: `pipe.send(hex)` ends the pending read, `pipe.fail(error)` fails it. */
export function withInterruptPipe() {
  let pending;
  const pipe = {
    send: (hex) => pending.resolve(bytes(hex)),
    fail: (error) => pending.reject(error),
    wrap: (device) =>
      overriding(device, {
        read: (endpoint, length) =>
          endpoint === 0x82
            ? new Promise((resolve, reject) => (pending = { resolve, reject }))
            : device.read(endpoint, length),
        cancel: (endpoint) => (endpoint === 0x82 ? pipe.send('') : device.cancel(endpoint)),
      }),
  };
  return pipe;
}

/** The names of the events that an emitter gives from now on. */
export function eventsOf(emitter, names = ['card', 'cardRemoved', 'removed', 'close']) {
  const seen = [];
  for (const name of names) emitter.on(name, () => seen.push(name));
  return seen;
}

/** Polls until a condition holds; the test's own timeout is the limit. */
export async function until(condition) {
  for (let tries = 0; !condition(); tries++) {
    if (tries > 4000) throw new Error(`never true: ${condition}`);
    await sleep(2);
  }
}
