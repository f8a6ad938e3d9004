/**
 * Measures `ccid decode` against tshark on captures that are mostly a disk's and a mouse's traffic,
 * and the time per APDU of both kinds of replay. Run by `npm run bench:captures [-- MEGABYTES]`.
 */
import { spawnSync } from 'node:child_process';
import { closeSync, mkdtempSync, openSync, readFileSync, rmSync, writeSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import path from 'node:path';
import { CaptureFile } from '../../lib/capture/formats/file';
import { encodeFileHeader, encodePacket } from '../../lib/capture/formats/pcapng';
import { type Urb, UrbStatus } from '../../lib/capture/formats/urb';
import { replay } from '../../lib/capture/index';
import { openReader, type OpenOptions } from '../../lib/index';
import { simulate } from '../../lib/simulator/index';
import { TransferType } from '../../lib/usb/descriptors';

const CCID = path.resolve(__dirname, '../ccid/main.js');
const APDU = '00b0000010';

/**
 * The share of the full size, and the packets of other devices for each of the reader's.
 */
const CASES = [
  [0.25, 100],
  [0.5, 100],
  [1, 100],
  [1, 10],
] as const;

async function sendApdus(options: OpenOptions, count: number): Promise<void> {
  const reader = await openReader(options);
  const card = await reader.connect();
  for (let i = 0; i < count; i++) await card.transmit(APDU);
  await reader.close();
}

/** A read from a disk and four reports from a mouse, each submitted and completed. */
function noise(): Urb[] {
  const transfer = (address: number, transferType: number, length: number): Urb[] => {
    const urb = { id: address, bus: 1, address, endpoint: 0x81, transferType, length };
    return [
      { ...urb, completion: false, status: UrbStatus.EINPROGRESS, data: Buffer.alloc(0) },
      { ...urb, completion: true, status: UrbStatus.ok, data: Buffer.alloc(length, address) },
    ];
  };
  const mouse = transfer(4, TransferType.interrupt, 8);
  return [...transfer(3, TransferType.bulk, 4096), ...mouse, ...mouse, ...mouse, ...mouse];
}

async function dilute(
  recording: string,
  file: string,
  bytes: number,
  dilution: number,
): Promise<number> {
  const others = Array.from({ length: dilution / 10 }, noise).flat();
  const filler = Buffer.concat(others.map((urb) => encodePacket(urb, 0)));
  const fd = openSync(file, 'w');
  let [written, packets] = [writeSync(fd, encodeFileHeader()), 0];
  for await (const batch of new CaptureFile(recording, console.warn).packets()) {
    for (const { urb } of batch) {
      if (written >= bytes) break;
      written += writeSync(fd, encodePacket(urb, 0)) + writeSync(fd, filler);
      packets += 1 + others.length;
    }
  }
  closeSync(fd);
  return packets;
}

/** Runs a program under GNU time, and counts the lines of its output that hold `wanted`. */
function measure(folder: string, wanted: string, ...command: string[]): [number, number, number] {
  const report = path.join(folder, 'time');
  const { status, stdout, stderr } = spawnSync('time', ['-o', report, '-f', '%e %M', ...command], {
    encoding: 'utf8',
    maxBuffer: Infinity,
  });
  if (status !== 0) throw new Error(`GNU time or ${command[0] ?? ''} failed: ${stderr}`);
  const [seconds = NaN, kilobytes = NaN] = readFileSync(report, 'utf8').split(' ').map(Number);
  const lines = stdout.split('\n').filter((line) => line.includes(wanted)).length;
  return [seconds, Math.round((kilobytes * 1024) / 1e6), lines];
}

async function decoding(folder: string, recording: string, largest: number): Promise<void> {
  const file = path.join(folder, 'diluted.pcapng');
  const rows = [];
  for (const [share, dilution] of CASES) {
    const megabytes = share * largest;
    const packets = await dilute(recording, file, megabytes * 1e6, dilution);
    const ours = measure(folder, 'bSeq', process.execPath, CCID, 'decode', file);
    const tshark = ['tshark', '-r', file, '-d', 'usb.product==0x072f90d2,usbccid'];
    const theirs = measure(folder, 'CCID', ...tshark, '-Y', 'usbccid.bSeq');
    rows.push({
      'file MB': megabytes,
      packets,
      messages: ours[2],
      'ccid s': ours[0],
      'ccid MB': ours[1],
      'tshark messages': theirs[2],
      'tshark s': theirs[0],
      'tshark MB': theirs[1],
      'ccid / tshark': Number((ours[0] / theirs[0]).toFixed(3)),
    });
  }
  console.table(rows);
}

async function replaying(recordings: Map<number, string>): Promise<void> {
  const rows = [];
  for (const mode of ['messages', 'apdus'] as const) {
    const times = new Map<number, number>();
    // Twice over, so that the figures kept are those of warm code.
    for (const [count, file] of [...recordings, ...recordings]) {
      const start = process.cpuUsage();
      const device = await replay(file, { mode });
      await sendApdus({ device }, count);
      device.assertUsedUp();
      const { user, system } = process.cpuUsage(start);
      times.set(count, (user + system) / count);
    }
    const [few = NaN, many = NaN] = times.values();
    const columns = [...times].map(
      ([count, us]) => [`CPU µs each of ${count}`, Math.round(us)] as const,
    );
    rows.push({ mode, ...Object.fromEntries(columns), ratio: Number((many / few).toFixed(2)) });
  }
  console.table(rows);
}

async function main(megabytes: number): Promise<void> {
  console.log(`Node ${process.version}, ${cpus().length} x ${cpus()[0]?.model ?? ''}`);
  const folder = mkdtempSync(path.join(tmpdir(), 'usb-ccid-benchmark-'));
  try {
    const recordingOf = (count: number): string => path.join(folder, `${count}.pcapng`);
    const recordings = new Map([10_000, 100_000].map((count) => [count, recordingOf(count)]));
    for (const [count, record] of recordings) {
      await sendApdus({ device: simulate('acr83-tpdu'), record }, count);
    }
    await replaying(recordings);
    await decoding(folder, recordingOf(100_000), megabytes);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

void main(Number(process.argv[2] ?? 500));
