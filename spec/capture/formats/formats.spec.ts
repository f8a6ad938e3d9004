import { expect } from 'chai';
import fc from 'fast-check';
import { readFileSync, writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { CcidError } from '../../../lib';
import { replay } from '../../../lib/capture';
import { encodePacketComments, parsePacketComments } from '../../../lib/capture/formats/comments';
import { encodeFileHeader, encodePacket } from '../../../lib/capture/formats/pcapng';
import { openCapture } from '../../../lib/capture/traffic/capture';
import { SESSIONS } from '../../../tools/captures/sessions';
import { bytes, rejectsCode, seeded } from '../../support/assertions';
import { sharedFile } from '../../support/shared';
import {
  apdusIn,
  captured,
  decoded,
  messagesIn,
  pcap,
  pcapng,
  pcapngBlock,
  quiet,
  scratch,
  traffic,
  transfers,
  urbsOf,
  usbmonText,
  wireshark,
} from '../support';

const T1 = captured('acr83-t1.pcapng');
const SHORT = traffic(transfers(['00a4000c023f00', '9000'], ['00b0000002', 'beef9000']));
const SHORT_APDUS = ['00a4000c023f00', '00b0000002'];

async function warningsOf(content) {
  const warnings = [];
  const entries = await messagesIn(scratch(content), { onWarning: (text) => warnings.push(text) });
  return { entries, warnings: warnings.join('\n') };
}

describe('capture formats', () => {
  let urbs, expected;
  before(async () => {
    urbs = await urbsOf(T1);
    expected = await decoded(T1);
  });

  for (const write of [pcap, pcapng]) {
    for (const linkType of [189, 220, 249]) {
      it(`reads ${write.name} of link type ${linkType}: either order, resolution and gzip`, async () => {
        for (const [big, nano] of [
          [false, false],
          [true, false],
          [false, true],
          [true, true],
        ]) {
          const content = write(urbs, { linkType, big, nano });
          expect(await decoded(scratch(content))).to.deep.equal(expected);
          expect(
            await decoded(scratch(gzipSync(content)), { onWarning: expect.fail }),
          ).to.deep.equal(expected);
        }
      });
    }
  }

  it('agrees with tshark on what these writers write', async function () {
    this.timeout(60_000);
    const lengths = expected.flatMap(({ dwLength }) => dwLength ?? []).join('\n');
    const files = [
      pcap(urbs, { linkType: 249 }),
      pcapng(urbs, { linkType: 189, big: true, nano: true }),
    ];
    for (const content of files) {
      const args = [
        '-d',
        'usb.product==0x072f90d2,usbccid',
        '-Y',
        'usbccid.dwLength',
        '-Tfields',
        '-eusbccid.dwLength',
      ];
      expect(wireshark(this, 'tshark', '-r', scratch(content), ...args).trim()).to.equal(lengths);
    }
  });

  it('reads what editcap makes of a recording, which stays a recording as pcapng', async function () {
    for (const [format, mode] of [
      ['nsecpcap', 'apdus'],
      ['pcapng', 'messages'],
    ]) {
      const file = scratch();
      wireshark(this, 'editcap', '-F', format, T1, file);
      expect(await decoded(file)).to.deep.equal(expected);
      expect((await replay(file)).mode).to.equal(mode);
    }
  });

  it('reads back the packets that it writes', () => {
    const urb = fc.record({
      id: fc.nat(),
      completion: fc.boolean(),
      transferType: fc.nat(3),
      bus: fc.nat(0xffff),
      address: fc.nat(127),
      endpoint: fc.nat(255),
      status: fc.integer({ min: -200, max: 0 }),
      setup: fc.option(
        fc.record({
          bmRequestType: fc.nat(255),
          bRequest: fc.nat(255),
          wValue: fc.nat(0xffff),
          wIndex: fc.nat(0xffff),
          wLength: fc.nat(0xffff),
        }),
        { nil: undefined },
      ),
      data: fc.uint8Array().map((data) => Buffer.from(data)),
      time: fc.integer({ min: 0, max: 2 ** 52 }),
    });
    const property = fc.asyncProperty(fc.array(urb), async (list) => {
      const whole = list.map((each) => ({ ...each, length: each.data.length }));
      const content = [encodeFileHeader(), ...whole.map((each) => encodePacket(each, each.time))];
      expect(await urbsOf(scratch(Buffer.concat(content)))).to.deep.equal(whole);
    });
    return fc.assert(property, seeded(40));
  });

  it('reads back the masked ranges, and takes no other comment for them', () => {
    const ranges = [
      [15, 23],
      [24, 25],
    ];
    const notes = { erased: ranges, origin: 'driver' };
    expect(parsePacketComments(encodePacketComments(notes))).to.deep.equal(notes);
    expect(parsePacketComments(['see 1-2']).erased).to.deep.equal([]);
  });

  it('reads simple packet blocks, several sections and unknown blocks', async () => {
    const sections = [
      pcapng(SHORT.slice(0, 2), { simple: true }),
      pcapngBlock(false, 0xbad, bytes('0102')),
      pcapng(SHORT.slice(2), { big: true }),
    ];
    expect(await apdusIn(scratch(Buffer.concat(sections)))).to.deep.equal(SHORT_APDUS);
  });

  it('counts a transfer once that usbmon0 and its own bus both saw', async () => {
    const file = scratch(pcapng(SHORT, { names: ['usbmon0', 'usbmon1'] }));
    expect(await apdusIn(file)).to.deep.equal(SHORT_APDUS);
  });

  it('reads a packet longer than its buffer, and skips what is no transfer', async () => {
    const big = { ...SHORT[0], address: 9, data: Buffer.alloc(300_000, 1), length: 300_000 };
    const reset = { ...SHORT[0], transferType: 9 };
    const file = scratch(pcap([big, reset, ...SHORT], { linkType: 249 }));
    expect(await apdusIn(file)).to.deep.equal(SHORT_APDUS);
  });

  it('gives the same events when they are too many to keep', async () => {
    const eventsOf = async (budget) => {
      const all = [];
      for await (const batch of (await openCapture(T1, {}, 'streams', budget)).events)
        all.push(...batch);
      return all.map(({ kind, packet, time, channel, data, frame }) => [
        kind,
        packet,
        time,
        channel,
        data,
        frame?.bytes,
        frame && Buffer.from(frame.mask),
      ]);
    };
    expect(await eventsOf(1000))
      .to.deep.equal(await eventsOf(Infinity))
      .and.have.length.above(20);
  });

  describe('usbmon text', () => {
    const text = usbmonText(SHORT);
    const forms = {
      'as the kernel prints it': text,
      'without bus numbers': usbmonText(SHORT, { withBus: false }),
      'with CRLF and a byte-order mark': '\ufeff' + text.replaceAll('\n', '\r\n'),
      'with CR and no last line end': text.trim().replaceAll('\n', '\r'),
      'in upper case, with tabs': text.toUpperCase().replaceAll(' ', '\t'),
      'in UTF-16': Buffer.from('\ufeff' + text, 'utf16le'),
      'in big-endian UTF-16': Buffer.from('\ufeff' + text, 'utf16le').swap16(),
      gzipped: gzipSync(text),
    };
    for (const [name, content] of Object.entries(forms)) {
      it(`is read ${name}`, async () => {
        expect(await apdusIn(scratch(content))).to.deep.equal(SHORT_APDUS);
      });
    }

    it('is found in a mail, with a warning of the lines skipped', async () => {
      const { entries, warnings } = await warningsOf(`\nHello,\n${text.replace(/^/gm, '> ')}`);
      expect(entries.map(({ packet }) => packet)).to.deep.equal([3, 4, 5, 6]);
      expect(warnings).to.match(/skipped, from line 2/);
    });

    it('gives what it has when it is cut inside a line', async () => {
      const { entries, warnings } = await warningsOf(text.slice(0, -6));
      expect(entries).to.have.length(3);
      expect(warnings).to.match(/from line 4/);
    });

    it("keeps time running when the kernel's clock starts again", async () => {
      const times = SHORT.map((urb, i) => ({ ...urb, time: 4096e6 - 1500 + 1000 * i }));
      const entries = await messagesIn(scratch(usbmonText(times)));
      expect(entries.map(({ time }) => time)).to.deep.equal([0, 0.001, 0.002, 0.003]);
    });

    it('is refused for a message over 32 bytes, and for a line without end', async () => {
      await rejectsCode(
        decoded(scratch(usbmonText(urbs))),
        'TRUNCATED_PAYLOADS',
        /32 of its \d+ bytes.*tcpdump/,
      );
      await rejectsCode(decoded(scratch(text + 'x'.repeat(2 ** 21))), 'INVALID_CAPTURE', /length/);
    });

    it('is read from a real report of a reader that fails to open', async function () {
      const entries = await messagesIn(
        sharedFile(this, 'captures/broadcom5880-open-failure.usbmon.txt'),
      );
      expect(entries.map(({ bSeq }) => bSeq)).to.deep.equal([0, 1, 2, 2, 0, 1, 2, 2]);
      expect(entries[3]).to.include({ packet: 14, bStatus: 0x41, bError: 0xfb, elapsedMs: 2.861 });
    });
  });

  describe('bad files', () => {
    it('gives what a cut file has, with a warning', async () => {
      const whole = expected.filter(({ messageType }) => messageType);
      const zipped = gzipSync(readFileSync(T1));
      for (const content of [
        readFileSync(T1).subarray(0, 5001),
        pcap(urbs).subarray(0, 4001),
        zipped.subarray(0, -400),
      ]) {
        const { entries, warnings } = await warningsOf(content);
        expect(entries).to.have.length.within(5, whole.length - 1);
        expect(entries).to.deep.equal(whole.slice(0, entries.length));
        expect(warnings).to.match(/cut short/);
      }
    });

    it('tells whole gzip of several members, padded or not, from a cut one', async () => {
      const plain = readFileSync(T1);
      const zipped = Buffer.concat(
        [plain.subarray(0, 999), plain.subarray(999)].map((part) => gzipSync(part)),
      );
      for (const padding of [0, 100_000]) {
        const file = scratch(Buffer.concat([zipped, Buffer.alloc(padding)]));
        expect(await decoded(file, { onWarning: expect.fail })).to.deep.equal(await decoded(T1));
      }
      expect((await warningsOf(zipped.subarray(0, -2))).warnings).to.match(/cut short/);
    });

    it('names a snapshot length that is too small, however small', async () => {
      for (const snap of [40, 64, 70, 200]) {
        await rejectsCode(decoded(scratch(pcap(urbs, { snap }))), 'TRUNCATED_PAYLOADS', /-s 0/);
      }
    });

    it("minds no truncation in other devices' packets", async () => {
      const disk = { ...SHORT[0], address: 9, data: Buffer.alloc(512), length: 512 };
      expect(await apdusIn(scratch(pcap([disk, ...SHORT], { snap: 128 })))).to.deep.equal(
        SHORT_APDUS,
      );
    });

    it('names a capture that is not of USB', async () => {
      await rejectsCode(
        decoded(scratch(pcap(SHORT, { linkType: 1 }))),
        'NOT_USB_CAPTURE',
        /Ethernet.*usbmon/,
      );
      await rejectsCode(
        decoded(scratch(pcapng(SHORT, { linkType: 113 }))),
        'NOT_USB_CAPTURE',
        /113/,
      );
    });

    for (const name of ['usbmon48.pcap', 'usbmon64.pcap', 'usbpcap.pcap', 'usbpcap.pcapng']) {
      it(`reads format-${name} as tshark does, and finds no CCID in it`, async function () {
        const file = sharedFile(this, `captures/format-${name}`);
        const args = [
          '-Y',
          'usb.transfer_type < 4',
          '-Tfields',
          '-Eoccurrence=f',
          '-eusb.bus_id',
          '-eusb.device_address',
          '-eusb.endpoint_address',
        ];
        const ours = (await urbsOf(file)).map(
          ({ bus, address, endpoint }) =>
            `${bus}\t${address}\t0x${endpoint.toString(16).padStart(2, '0')}\n`,
        );
        expect(ours.join('')).to.equal(wireshark(this, 'tshark', '-r', file, ...args));
        await rejectsCode(replay(file), 'NO_CCID_TRAFFIC', /tcpdump/);
      });
    }

    it('names what is no capture at all', async () => {
      await rejectsCode(decoded(scratch('')), 'INVALID_CAPTURE', /is empty/);
      await rejectsCode(decoded(scratch('Hello')), 'INVALID_CAPTURE', /not pcap, pcapng or usbmon/);
      await rejectsCode(
        decoded(scratch(bytes('1f8b08000000000000030707070707'))),
        'INVALID_CAPTURE',
        /gzip/,
      );
      await rejectsCode(decoded(scratch()), 'FILE_ERROR', /ENOENT/);
      await rejectsCode(decoded(captured('')), 'FILE_ERROR', /EISDIR/);
      await rejectsCode(decoded(undefined), 'INVALID_ARGUMENT', /path/);
    });

    const patched = (content, at, hex) => {
      const copy = Buffer.from(content);
      copy.set(bytes(hex), at);
      return scratch(copy);
    };

    it('refuses an absurd length without waiting for that much data', async () => {
      await rejectsCode(
        decoded(patched(pcap(SHORT), 32, 'ffffff7f')),
        'INVALID_CAPTURE',
        /2147483647 bytes/,
      );
      await rejectsCode(
        decoded(patched(pcapng(SHORT), 32, 'fcffffff')),
        'INVALID_CAPTURE',
        /4294967292 bytes/,
      );
      await rejectsCode(
        decoded(patched(pcapng(SHORT), 32, '00000000')),
        'INVALID_CAPTURE',
        /0 bytes/,
      );
    });

    it('names the damage in a pcapng file', async () => {
      const content = pcapng(SHORT);
      const packet = pcapng([]).length;
      await rejectsCode(decoded(patched(content, 8, '00')), 'INVALID_CAPTURE', /byte-order/);
      await rejectsCode(decoded(patched(content, packet - 4, '00')), 'INVALID_CAPTURE', /lengths/);
      await rejectsCode(
        decoded(patched(content, packet + 8, '05')),
        'INVALID_CAPTURE',
        /interface 5/,
      );
      await rejectsCode(
        decoded(patched(content, packet + 21, '40')),
        'INVALID_CAPTURE',
        /packet claims/,
      );
      const crowded = pcapng([], { names: Array(5000).fill('usbmon1') });
      await rejectsCode(decoded(scratch(crowded)), 'INVALID_CAPTURE', /interfaces/);
    });

    it('refuses a recording from a later release', async () => {
      const content = readFileSync(T1);
      const file = patched(content, content.indexOf(', format ') + 9, '33');
      await rejectsCode(replay(file), 'INVALID_CAPTURE', /format 3.*Upgrade/);
    });

    it('gives only results or CcidErrors for mutations of our own captures', async function () {
      this.timeout(10 * 60_000);
      const names = [
        ...SESSIONS.map(({ file }) => file),
        'pcscd-acr83-t1.pcap',
        'pcscd-acr83-pin.pcap',
      ];
      const seeds = names.map((name) => readFileSync(captured(name)));
      seeds.push(pcap(urbs, { linkType: 249 }), gzipSync(seeds[0]), Buffer.from(usbmonText(SHORT)));
      const file = scratch();
      const edits = fc.array(fc.tuple(fc.noBias(fc.nat()), fc.nat(255)), {
        minLength: 1,
        maxLength: 40,
        size: 'max',
      });
      const property = fc.asyncProperty(fc.nat(seeds.length - 1), edits, async (seed, changes) => {
        const content = Buffer.from(seeds[seed]);
        for (const [at, value] of changes) content[at % content.length] = value;
        writeFileSync(file, content);
        const uses = [
          decoded(file),
          ...['apdus', 'messages'].map(async (mode) =>
            (await replay(file, { ...quiet, mode })).assertUsedUp(),
          ),
        ];
        for (const { reason } of await Promise.allSettled(uses)) {
          if (reason && !(reason instanceof CcidError)) throw reason;
        }
      });
      await fc.assert(property, seeded(Number(process.env.USB_CCID_FUZZ_RUNS ?? 300)));
    });
  });
});
