import { expect } from 'chai';
import { once } from 'node:events';
import { CcidError } from '../../../lib';
import pcsclite from '../../../lib/pcsc/pcsclite';
import { simulate, simulateCard } from '../../../lib/simulator';
import { bytes } from '../../support/assertions';

export const [EXCLUSIVE, SHARED, DIRECT] = [1, 2, 3];
export const [T0, T1, RAW] = [1, 2, 4];
export const [LEAVE, RESET, UNPOWER, EJECT] = [0, 1, 2, 3];

const contexts = [];

/** `pcsclite()`, closed by `closeAll`. */
export function start(options?) {
  const pcsc = pcsclite(options);
  contexts.push(pcsc);
  return pcsc;
}

export function closeAll() {
  for (const pcsc of contexts.splice(0)) pcsc.close();
  pcsclite.setDefaults({});
}

/** Gathers an event's first arguments. Calling the result waits for the next that is not yet taken. */
export function queueOf(emitter, event) {
  const items = [];
  let wake = () => {};
  emitter.on(event, (item) => items.push(item) && wake());
  const next = async () => {
    if (items.length === 0) await new Promise<void>((resolve) => (wake = resolve));
    return items.shift();
  };
  return Object.assign(next, { items });
}

/** Opens a device and waits for its first status. `call` resolves to its callback's arguments. */
export async function open(device = simulate()) {
  const pcsc = start({ devices: [device] });
  const [reader] = await once(pcsc, 'reader');
  const status = queueOf(reader, 'status');
  const call = (method, ...args) =>
    new Promise((resolve) => reader[method](...args, (...all) => resolve(all)));
  const send = async (apdu, protocol = T1) => {
    const [error, reply] = await call('transmit', bytes(apdu), 258, protocol);
    if (error) throw error;
    return reply.toString('hex').toUpperCase();
  };
  return { pcsc, device, reader, status, call, send, first: await status() };
}

/** Like `open`, and connected to a card that lists the commands it gets. */
export async function connected(cardOptions = {}, connectOptions = { share_mode: SHARED }) {
  const apdus = [];
  const card = simulateCard(cardOptions).on('apdu', (apdu) => apdus.push(apdu.toString('hex')));
  const opened = await open(simulate('acr83', { card }));
  expect((await opened.call('connect', connectOptions))[0]).to.equal(null);
  return { ...opened, card, apdus };
}

/** Asserts that a callback got just an error, with this PC/SC code and driver's code. */
export function failed(results, code, causeCode = 'INVALID_ARGUMENT') {
  const [error] = results;
  expect(results).to.have.length(1);
  expect(error.code.toString(16), error.cause.message).to.equal(code.toString(16));
  expect(error.cause).to.be.instanceOf(CcidError).and.include({ code: causeCode });
  return error;
}
