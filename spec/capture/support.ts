/** Builds captures in every format, with writers that share nothing with the readers under test. */
import { expect } from 'chai';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { openReader } from '../../lib';
import { decode, replay } from '../../lib/capture';
import { CaptureFile } from '../../lib/capture/formats/file';
import { bytes } from '../support/assertions';
import { needFile } from '../support/shared';

export const ROOT = path.resolve(__dirname, '../..');
export const captured = (name) => path.join(ROOT, 'captures', name);

let folder;
let files = 0;

/** A path in a folder that goes when the process ends; a file, if there is content. */
export function scratch(content?) {
  if (!folder) {
    folder = mkdtempSync(path.join(tmpdir(), 'usb-ccid-spec-'));
    process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  }
  const file = path.join(folder, `capture-${++files}`);
  if (content !== undefined) writeFileSync(file, content);
  return file;
}

export const quiet = { onWarning: () => undefined };

export async function decoded(file, options = {}) {
  const entries = [];
  for await (const entry of decode(file, { ...quiet, ...options })) entries.push(entry);
  return entries;
}

export const messagesIn = async (file, options = {}) =>
  (await decoded(file, options)).filter((entry) => entry.messageType);

export const apdusIn = async (file, options = {}) =>
  (await decoded(file, options)).flatMap((entry) => entry.apdu ?? []);

/** Runs `session` on an open reader, and closes it. */
export async function using(options, session) {
  const reader = await openReader(options);
  try {
    return await session(reader);
  } finally {
    await reader.close();
  }
}

/** Records `session(reader, device)` and resolves to the file. */
export async function recorded(device, session, options = {}) {
  const file = scratch();
  await using({ device, record: { file, ...options } }, (reader) => session(reader, device));
  return file;
}

/** Replays a file under `session(reader)` and resolves to the device. */
export async function replayed(file, session, options = {}) {
  const device = await replay(file, { ...quiet, ...options });
  await using({ device }, session);
  return device;
}

/** Records `session`, replays it, and expects the same outcome. Resolves to that. */
export async function roundTrip(device, session, options = {}) {
  const outcomes = [];
  const noting = async (reader, stage?) =>
    outcomes.push(await session(reader, stage).catch(({ code }) => code));
  (await replayed(await recorded(device, noting), noting, options)).assertUsedUp();
  expect(outcomes[1]).to.deep.equal(outcomes[0]);
  return outcomes[0];
}

export const outcomeOf = (promise) => promise.catch(({ code }) => code);

/** Runs one of Wireshark's tools. */
export function wireshark(context, tool, ...args) {
  const options = { encoding: 'utf8', maxBuffer: 2 ** 26, stdio: ['ignore', 'pipe', 'ignore'] };
  return execFileSync(needFile(context, `/usr/bin/${tool}`), args, options);
}

/** A capture's transfers, each `{ ...urb, time }`, to be changed and written again. */
export async function urbsOf(file) {
  const urbs = [];
  for await (const batch of new CaptureFile(file, () => undefined).packets()) {
    urbs.push(...batch.map(({ urb, time }) => ({ ...urb, time })));
  }
  return urbs;
}

export const [CONTROL, BULK, INTERRUPT] = [0, 2, 3];
const XFER_TYPE = [2, 0, 3, 1];

/** Transfers for frames in hex; those from 80h up are the reader's. */
export function traffic(frames, { address = 7, out = 0x02 } = {}) {
  return frames.map((frame, i) => {
    const data = Buffer.isBuffer(frame) ? frame : bytes(frame);
    const completion = data[0] >= 0x80;
    const endpoint = completion ? 0x80 | out : out;
    const status = completion ? 0 : -115;
    const urb = { id: i, bus: 1, address, transferType: BULK, endpoint, completion, status };
    return { ...urb, length: data.length, data, time: 1e15 + 1000 * i };
  });
}

/** A CCID message: the type, bSeq, abData, and the last three bytes of the header. */
export function message(type, bSeq, abData = '', specific = '000000', bSlot = 0) {
  const data = Buffer.isBuffer(abData) ? abData : bytes(abData);
  const header = Buffer.of(type, 0, 0, 0, 0, bSlot, bSeq, ...bytes(specific));
  header.writeUInt32LE(data.length, 1);
  return Buffer.concat([header, data]);
}

/** XfrBlocks and their DataBlocks, from pairs of abData. */
export const transfers = (...pairs) =>
  pairs.flatMap(([command, reply, specific, status], i) => [
    message(0x6f, i, command, specific),
    message(0x80, i, reply, status),
  ]);

/** A T=1 block with its LRC. */
export function block(pcb, inf = '', nad = 0) {
  const body = [nad, pcb, bytes(inf).length, ...bytes(inf)];
  return Buffer.of(
    ...body,
    body.reduce((sum, byte) => sum ^ byte),
  );
}

function numbers(bigEndian, ...fields) {
  const parts = fields.map(([size, value]) => {
    const part = Buffer.alloc(8);
    part.writeBigUInt64LE(BigInt.asUintN(64, BigInt(value)));
    return bigEndian ? part.subarray(0, size).reverse() : part.subarray(0, size);
  });
  return Buffer.concat(parts);
}

const setupOf = ({ setup: s }) =>
  numbers(
    false,
    [1, s.bmRequestType],
    [1, s.bRequest],
    [2, s.wValue],
    [2, s.wIndex],
    [2, s.wLength],
  );

function usbmon(urb, big, linkType) {
  const { id, completion, endpoint, address, bus, setup, status, length, data } = urb;
  const type = [
    [1, completion ? 0x43 : 0x53],
    [1, XFER_TYPE[urb.transferType]],
  ];
  const where = [
    [1, endpoint],
    [1, address],
    [2, bus],
    [1, setup ? 0 : 0x2d],
    [1, 0],
  ];
  const sizes = [
    [8, 0],
    [4, 0],
    [4, status],
    [4, length],
    [4, data.length],
  ];
  return Buffer.concat([
    numbers(big, [8, id], ...type, ...where, ...sizes),
    setup ? setupOf(urb) : Buffer.alloc(8),
    Buffer.alloc(linkType === 220 ? 16 : 0),
    data,
  ]);
}

const USBD_STATUSES = { '-2': 0xc0010000, '-32': 0xc0000004, '-71': 0xc0000011 };

function usbpcap(urb) {
  const { id, completion, endpoint, address, bus, setup, transferType } = urb;
  const stage = transferType === CONTROL ? [[1, completion ? 3 : 0]] : [];
  const data = setup ? Buffer.concat([setupOf(urb), urb.data]) : urb.data;
  const request = [
    [8, id],
    [4, USBD_STATUSES[urb.status] ?? 0],
    [2, 9],
    [1, completion ? 1 : 0],
  ];
  const where = [
    [2, bus],
    [2, address],
    [1, endpoint],
    [1, XFER_TYPE[transferType] ?? 0xfe],
  ];
  const header = [[2, 27 + stage.length], ...request, ...where, [4, data.length], ...stage];
  return Buffer.concat([numbers(false, ...header), data]);
}

const packetOf = (urb, big, linkType) =>
  linkType === 249 ? usbpcap(urb) : usbmon(urb, big, linkType);

export function pcap(urbs, { big = false, nano = false, linkType = 220, snap = Infinity } = {}) {
  const magic = nano ? 0xa1b23c4d : 0xa1b2c3d4;
  return Buffer.concat([
    numbers(big, [4, magic], [2, 2], [2, 4], [8, 0], [4, 0x40000], [4, linkType]),
    ...urbs.flatMap((urb) => {
      const whole = packetOf(urb, big, linkType);
      const kept = whole.subarray(0, Math.min(snap, whole.length));
      const time = [
        [4, Math.floor(urb.time / 1e6)],
        [4, (urb.time % 1e6) * (nano ? 1000 : 1)],
      ];
      return [numbers(big, ...time, [4, kept.length], [4, whole.length]), kept];
    }),
  ]);
}

const pad = (data) => Buffer.concat([data], 4 * Math.ceil(data.length / 4));

export function pcapngBlock(big, type, ...parts) {
  const body = Buffer.concat(parts.map(pad));
  const length = [4, body.length + 12];
  return Buffer.concat([numbers(big, [4, type], length), body, numbers(big, length)]);
}

/** A transfer goes on every one of `names`. `simple` writes Simple Packet Blocks. */
export function pcapng(urbs, options = {}) {
  const { big = false, nano = false, linkType = 220, names = ['usbmon1'], simple } = options;
  const option = (code, value) => [numbers(big, [2, code], [2, value.length]), value];
  const resolution = nano ? option(9, Buffer.of(9)) : [];
  const describe = (name) => [
    numbers(big, [2, linkType], [6, 0]),
    ...option(2, Buffer.from(name)),
    ...resolution,
  ];
  const packet = (urb, id) => {
    const data = packetOf(urb, big, linkType);
    if (simple) return pcapngBlock(big, 3, numbers(big, [4, data.length]), data);
    const ticks = BigInt(urb.time) * (nano ? 1000n : 1n);
    const header = [
      [4, id],
      [4, ticks >> 32n],
      [4, ticks],
      [4, data.length],
      [4, data.length],
    ];
    return pcapngBlock(big, 6, numbers(big, ...header), data);
  };
  return Buffer.concat([
    pcapngBlock(big, 0x0a0d0d0a, numbers(big, [4, 0x1a2b3c4d], [2, 1], [2, 0], [8, -1])),
    ...names.map((name) => pcapngBlock(big, 1, ...describe(name))),
    ...urbs.flatMap((urb) => names.map((_, id) => packet(urb, id))),
  ]);
}

/** As the kernel prints it: at most 32 bytes of each transfer. */
export function usbmonText(urbs, { withBus = true } = {}) {
  const hex = (value, digits) => value.toString(16).padStart(digits, '0');
  const lines = urbs.map(({ setup: s, data, ...urb }) => {
    const pipe = 'CZBI'[urb.transferType] + (urb.endpoint & 0x80 ? 'i' : 'o');
    const address = [pipe, ...(withBus ? [urb.bus] : []), urb.address, urb.endpoint & 15].join(':');
    const status = s
      ? `s ${hex(s.bmRequestType, 2)} ${hex(s.bRequest, 2)} ${[s.wValue, s.wIndex, s.wLength].map((w) => hex(w, 4)).join(' ')}`
      : urb.status;
    const words = data.length
      ? `= ${data
          .toString('hex', 0, 32)
          .match(/.{1,8}/g)
          .join(' ')}`
      : '<';
    const event = urb.completion ? 'C' : 'S';
    return `ffff8800${hex(urb.id, 8)} ${urb.time % 4096e6} ${event} ${address} ${status} ${urb.length} ${words}\n`;
  });
  return lines.join('');
}
