/** A PC/SC client as libpcsclite is one, written from the protocol's description and none of the server's code. */
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { watchReaders } from '../../../lib/index';
import { servePcsc } from '../../../lib/pcsc/index';
import { simulate, simulateCard } from '../../../lib/simulator/index';
import { bytes } from '../../support/assertions';

export const [EXCLUSIVE, SHARED, DIRECT] = [1, 2, 3];
export const [T0, T1, RAW] = [1, 2, 4];
export const [LEAVE, RESET, UNPOWER, EJECT] = [0, 1, 2, 3];
export const NAME = 'ACS ACR83U 00 00';
export const ATR = '3b98968131fe457573622d6363696441';
export const LOGIN = '0020008008313233343536ffff';
export const IS_VERIFIED = '00200080';
export const PAD_VERIFY = [
  0x42330006,
  `1e00 820800 0806 02 01 0904 00 000000 0d000000 0020008008${'ff'.repeat(8)}`,
];

const RESULTS = {
  0x02: 'cancelled',
  0x03: 'invalid handle',
  0x04: 'invalid parameter',
  0x06: 'no memory',
  0x08: 'insufficient buffer',
  0x09: 'unknown reader',
  0x0b: 'sharing violation',
  0x0c: 'no card',
  0x0f: 'protocol mismatch',
  0x11: 'invalid value',
  0x16: 'not transacted',
  0x17: 'reader unavailable',
  0x1e: 'service stopped',
  0x1f: 'unsupported feature',
  0x66: 'unresponsive',
  0x67: 'unpowered',
  0x68: 'reset',
  0x69: 'removed',
};
const worded = (rv) => (rv === 0 ? 'ok' : (RESULTS[rv - 0x8010_0000] ?? rv.toString(16)));

export const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
export const padded = (data, length) => Buffer.concat([Buffer.from(data)], length);

export class Client {
  unread = Buffer.alloc(0);
  context;
  #wake = () => {};

  constructor(path) {
    this.socket = connect(path).on('error', () => {});
    this.socket.on('data', (chunk) => {
      this.unread = Buffer.concat([this.unread, chunk]);
      this.#wake();
    });
    this.closed = new Promise((resolve) => this.socket.on('close', resolve));
    this.closed.then(() => this.#wake());
  }

  async read(length) {
    while (this.unread.length < length) {
      if (this.socket.destroyed) throw new Error('dropped');
      await new Promise((resolve) => (this.#wake = resolve));
    }
    const taken = this.unread.subarray(0, length);
    this.unread = this.unread.subarray(length);
    return taken;
  }

  /** A request whose reply is not awaited. Numbers are words. */
  send(command, ...fields) {
    const body = Buffer.concat(fields.map((it) => (typeof it === 'number' ? words(it) : it)));
    this.socket.write(Buffer.concat([words(body.length, command), body]));
    return body.length;
  }

  /** `back(n)` is the reply's nth word from the end, of which rv is the first. */
  async reply(length) {
    const body = await this.read(length);
    const back = (n) => new Uint32Array(new Uint8Array(body).buffer).at(-n);
    return { body, back, rv: worded(back(1)) };
  }

  call = (command, ...fields) => this.reply(this.send(command, ...fields, 0));
  result = async (command, ...fields) => (await this.call(command, ...fields)).rv;

  async establish(minor = 4) {
    await this.call(0x11, 4, minor);
    this.context = (await this.call(0x01, 2, 0)).back(2);
    return this;
  }

  async records(count = 16) {
    const all = [];
    for (let i = 0; i < count; i++) {
      const record = new Uint8Array(await this.read(184));
      const [counter, state, sharing] = new Int32Array(record.buffer, 128, 3);
      const [atrLength, protocol] = new Int32Array(record.buffer, 176, 2);
      const name = Buffer.from(record).toString('utf8', 0, record.indexOf(0));
      const atr = Buffer.from(record).toString('hex', 140, 140 + atrLength);
      if (name) all.push({ name, counter, state, sharing, atr, protocol });
    }
    return all;
  }

  states = () => (this.send(0x12), this.records());
  register = () => (this.send(0x13), this.records());
  woken = async () => (await this.reply(8)).rv;

  /** Resolves to a handle, whose `rv` tells whether it is one. */
  async connect(shareMode = SHARED, protocols = T0 | T1, name = NAME) {
    const request = [this.context, padded(name, 128), shareMode, protocols, 0, 0];
    const { back, rv } = await this.call(0x04, ...request);
    return new Handle(this, back(3), back(2), rv);
  }

  kill() {
    this.socket.destroy();
  }
}

export class Handle {
  constructor(
    readonly client,
    readonly id,
    public protocol,
    readonly rv,
  ) {}

  disconnect = (disposition = LEAVE) => this.client.result(0x06, this.id, disposition);
  begin = () => this.client.result(0x07, this.id);
  end = (disposition = LEAVE) => this.client.result(0x08, this.id, disposition);
  status = () => this.client.result(0x0b, this.id);

  async reconnect(initialization = LEAVE, shareMode = SHARED, protocols = T0 | T1) {
    const request = [this.id, shareMode, protocols, initialization, 0];
    const { back, rv } = await this.client.call(0x05, ...request);
    if (rv === 'ok') this.protocol = back(2);
    return rv;
  }

  /** These three resolve to the answer in hex, or else to the result's name. */
  transmit(apdu, capacity = 65_548, protocol = this.protocol) {
    const data = bytes(apdu);
    return this.#exchange(0x09, [protocol, 8, data.length, protocol, 8, capacity], data);
  }

  control(code, input = '', capacity = 264) {
    const data = bytes(input);
    return this.#exchange(0x0a, [code, data.length, capacity, 0], data);
  }

  async attribute(id, capacity = 264) {
    const { body, back, rv } = await this.client.call(0x0f, this.id, id, padded('', 264), capacity);
    this.length = back(2);
    return rv === 'ok' ? body.toString('hex', 8, 8 + this.length) : rv;
  }

  async #exchange(command, fields, data) {
    const size = this.client.send(command, this.id, ...fields, 0);
    this.client.socket.write(data);
    const { back, rv } = await this.client.reply(size);
    this.length = back(2);
    return rv === 'ok' ? (await this.client.read(this.length)).toString('hex') : rv;
  }
}

/** Call inside a `describe`. */
export function useServers() {
  const undo = [];
  afterEach(async () => {
    for (const step of undo.splice(0).reverse()) await step();
  });

  function socketPath() {
    const folder = mkdtempSync(`${tmpdir()}/s`);
    undo.push(() => rmSync(folder, { recursive: true }));
    return `${folder}/pcsc`;
  }

  async function listen(options) {
    const errors = [];
    const onError = (error) => errors.push(error);
    const server = await servePcsc({ path: socketPath(), onError, ...options });
    undo.push(() => server.close());
    const client = (minor?) => new Client(server.path).establish(minor);
    const handle = async (...args) => (await client()).connect(...args);
    return { server, errors, client, handle };
  }

  /** A server on simulated readers: by default an ACR83 with a card whose APDUs and resets are listed. */
  async function serve({ card = {}, model = 'acr83', ...options } = {}) {
    const seen = [];
    const chip = card && simulateCard(card);
    chip?.on('apdu', (apdu) => seen.push(apdu.toString('hex'))).on('reset', (it) => seen.push(it));
    const device = simulate(model, { card: chip });
    const watcher = watchReaders({ devices: [device], ...options });
    undo.push(() => watcher.close());
    const served = await listen({ readers: watcher });
    return { ...served, device, chip, seen, watcher, reader: watcher.readers[0] };
  }
  return { serve, listen, socketPath, undo };
}

/** Resolves to the records once they satisfy `isWanted`, waiting as SCardGetStatusChange does. */
export async function statesWhen(client, isWanted) {
  for (;;) {
    const records = await client.register();
    if (isWanted(records)) return (client.send(0x14), await client.woken(), records);
    await client.woken();
  }
}

export const prompted = (device) => once(device, 'keypad');
