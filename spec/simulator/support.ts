/** A host of a few lines, so that the simulator is tested with bytes and without the driver. */
import { xor } from '../../lib/bytes';
import { simulate, simulateCard } from '../../lib/simulator';
import { bytes } from '../support/assertions';

export const [OUT, IN, INTERRUPT] = [0x01, 0x81, 0x82];

export const hex = (data) => Buffer.from(data).toString('hex').toUpperCase();
export const plain = (text) => hex(bytes(text));
const toBytes = (data) => (typeof data === 'string' ? bytes(data) : Buffer.from(data));

export function message(type, data: unknown = '', { slot = 0, seq = 0, specific = '000000' } = {}) {
  const header = Buffer.from([type, 0, 0, 0, 0, slot, seq, ...bytes(specific)]);
  header.writeUInt32LE(toBytes(data).length, 1);
  return Buffer.concat([header, toBytes(data)]);
}

/** A T=1 block with an LRC. */
export function block(pcb, inf: unknown = '') {
  const body = Buffer.from([0, pcb, toBytes(inf).length, ...toBytes(inf)]);
  return hex([...body, xor(body)]);
}

/** An ATR from all but its TCK. */
export const withTck = (text) => hex([...bytes(text), xor(bytes(text).subarray(1))]);

/** A model with the ACR83's descriptor, but for the fields given. */
export function model({
  features = 0x10030,
  maxMessage = 271,
  slots = 1,
  voltages = 7,
  pin = 3,
} = {}) {
  const descriptor = Buffer.from(simulate().descriptors.configuration.subarray(18, 72));
  descriptor[4] = slots - 1;
  descriptor[5] = voltages;
  descriptor.writeUInt32LE(features, 40);
  descriptor.writeUInt32LE(maxMessage, 44);
  descriptor[52] = pin;
  return { descriptor };
}

export class Host {
  seq = 0;
  /** The commands that the card's application ran. */
  apdus: string[] = [];

  constructor(public device) {
    device.card?.on('apdu', (apdu) => this.apdus.push(hex(apdu)));
  }

  post(type, data: unknown = '', options = {}) {
    this.seq = (this.seq + 1) & 0xff;
    return this.device.write(OUT, message(type, data, { seq: this.seq, ...options }));
  }

  async reply() {
    const raw = await this.device.read(IN, 65_600);
    const [type, , , , , slot, seq, status, error, specific] = raw;
    return { type, slot, seq, status, error, specific, data: hex(raw.subarray(10)) };
  }

  async send(type, data: unknown = '', options = {}) {
    await this.post(type, data, options);
    return this.reply();
  }

  /** The reply's data in hex, or its bError as a number if the command failed. */
  async ask(type, data: unknown = '', specific = '000000') {
    const reply = await this.send(type, data, { specific });
    return reply.status & 0x40 ? reply.error : reply.data;
  }

  powerOn = (select = '01') => this.ask(0x62, '', `${select}0000`);
  xfr = (data, specific?) => this.ask(0x6f, data, specific);
  secure = (data) => this.ask(0x69, data);
  escape = (data) => this.ask(0x6b, data);
  setT0 = (fiDi = '11') => this.ask(0x61, `${fiDi} 00 00 0A 00`);
  setT1 = (fiDi = '11', tccks = '10') =>
    this.ask(0x61, `${fiDi} ${tccks} 00 45 00 FE 00`, '010000');

  requestAbort(seq, slot = 0) {
    const wValue = (seq << 8) | slot;
    return this.device.control({ bmRequestType: 0x21, bRequest: 1, wValue, wIndex: 0, wLength: 0 });
  }
}

export async function claimed(readerModel?, card = {}) {
  const device = simulate(readerModel, { card: simulateCard(card) });
  await device.claim(0);
  return new Host(device);
}

/** A reader with an active card, at the default rate. */
export async function connected(readerModel?, card = {}) {
  const host = await claimed(readerModel, card);
  await host.powerOn();
  await (card['protocol'] === 'T=0' ? host.setT0() : host.setT1());
  return host;
}

/** Whether a promise is still unsettled once everything that needs no timer has run. */
export function isPending(promise) {
  const settled = promise.then(
    () => false,
    () => false,
  );
  return Promise.race([settled, new Promise((resolve) => setImmediate(resolve, true))]);
}
