/** Captures that other drivers made: finding the reader, and extracting the exchanges. */
import { expect } from 'chai';
import { replay } from '../../../lib/capture';
import { simulate } from '../../../lib/simulator';
import { FILE_EXCHANGES, send, SESSIONS } from '../../../tools/captures/sessions';
import { model } from '../../simulator/support';
import { bytes, rejectsCode, throwsCode } from '../../support/assertions';
import { sharedJson } from '../../support/shared';
import {
  apdusIn,
  block,
  captured,
  CONTROL,
  decoded,
  INTERRUPT,
  message,
  pcap,
  recorded,
  replayed,
  scratch,
  traffic,
  transfers,
  urbsOf,
} from '../support';

const fileOf = (...parts) => scratch(pcap(parts.flat()));
const at = (address, urbs) => urbs.map((urb) => ({ ...urb, address }));
const isEnumeration = ({ transferType }) => transferType === CONTROL;
const powerOn = (atr) => [message(0x62, 0xff), message(0x80, 0xff, atr)];
const T0 = powerOn('3b00');

async function answersTo(frames, apdus, raw = false) {
  const answers = [];
  const device = await replayed(fileOf(traffic(frames)), async (reader) => {
    const card = await reader.connect();
    for (const apdu of apdus) answers.push(await send(card, apdu, raw).catch(({ code }) => code));
  });
  device.assertUsedUp();
  return answers;
}

describe('finding the reader in a capture', () => {
  const session = async (device, apdu) =>
    urbsOf(await recorded(device, async (reader) => send(await reader.connect(), apdu)));
  let a, b, other;
  before(async () => {
    a = await session(simulate('acr83', { serial: 'A' }), '00b0000001');
    b = await session(simulate('acr83', { serial: 'B\x1b[2J' }), '00b0000002');
    other = await session(simulate(model()), '00b0000003');
  });

  it('chooses among several by id, serial or index, and otherwise lists them', async () => {
    const file = fileOf(at(3, a), at(4, b), at(5, other));
    expect(await apdusIn(file, { serial: 'A' })).to.deep.equal(['00b0000001']);
    expect(await apdusIn(file, { vendorId: 0x072f, index: 1 })).to.deep.equal(['00b0000002']);
    expect((await replay(file, { productId: 1 })).descriptors.product).to.equal('Simulated reader');
    const { message: text } = await rejectsCode(
      replay(file),
      'AMBIGUOUS_READER',
      /1 {2}072f:90d2 ACR83U \(serial B.* at 1\.4/,
    );
    expect(text).not.to.include('\x1b');
    await rejectsCode(replay(file, { serial: 'C' }), 'NO_READER', /serial A/);
    await rejectsCode(replay(file, { index: 3 }), 'NO_READER');
  });

  it('follows a reader that enumerates again, even if its first enumeration was missed', async () => {
    for (const first of [a, a.filter((urb) => !isEnumeration(urb))]) {
      expect(await apdusIn(fileOf(at(3, first), at(4, a)))).to.have.length(2);
    }
  });

  it('tells twins apart that were plugged in at the same time', async () => {
    const [enumeration, rest] = [a.filter(isEnumeration), a.filter((urb) => !isEnumeration(urb))];
    await rejectsCode(
      replay(fileOf(at(3, enumeration), at(4, enumeration), at(3, rest), at(4, rest))),
      'AMBIGUOUS_READER',
    );
  });

  it('notices that an address has passed to another reader', async () => {
    const setup = { bmRequestType: 0, bRequest: 5, wValue: 2, wIndex: 0, wLength: 0 };
    const setAddress = at(0, [
      { ...a[0], setup },
      { ...a[1], length: 0, data: Buffer.alloc(0) },
    ]);
    expect(await apdusIn(fileOf(a, other), { index: 1 })).to.deep.equal(['00b0000003']);
    expect(await apdusIn(fileOf(a, setAddress, b), { index: 1 })).to.deep.equal(['00b0000002']);
  });

  it('is not fooled by an idle reader, or by data that looks like a command', async () => {
    const lookalike = traffic([message(0x65, 0), '55534243', '81'], { address: 9 });
    const idle = at(8, b.filter(isEnumeration));
    expect(await apdusIn(fileOf(idle, lookalike, a))).to.deep.equal(['00b0000001']);
    await rejectsCode(decoded(fileOf(idle, lookalike)), 'NO_CCID_TRAFFIC');
  });

  it('joins a message from packets, and splits a transfer into messages', async () => {
    const long = message(0x6f, 0, `00d6000064${'11'.repeat(100)}`);
    const both = Buffer.concat([message(0x80, 0, '', '800100'), message(0x80, 0, '9000')]);
    const entries = await decoded(fileOf(traffic([long.subarray(0, 64), long.subarray(64), both])));
    expect(entries.slice(1).map(({ summary }) => summary)).to.deep.equal([
      'PC_to_RDR_XfrBlock',
      'RDR_to_PC_DataBlock, time extension 1',
      'RDR_to_PC_DataBlock',
    ]);
  });

  it('decodes notifications and failures without descriptors', async () => {
    const bulk = traffic(T0);
    const interrupt = (hex, status = 0) => ({
      ...bulk[1],
      transferType: INTERRUPT,
      endpoint: 0x83,
      status,
      data: bytes(hex),
      length: hex.length / 2,
    });
    const entries = await decoded(
      fileOf(
        bulk,
        ['5002', '5001', '51000101', '99'].map((hex) => interrupt(hex)),
        interrupt('', -71),
        interrupt('', -75),
      ),
    );
    expect(entries.slice(3).map(({ summary }) => summary)).to.deep.equal([
      'RDR_to_PC_NotifySlotChange, slot 0 card removed',
      'RDR_to_PC_NotifySlotChange, slot 0 card present',
      'RDR_to_PC_HardwareError 01h, slot 0',
      'unknown notification of 1 bytes',
      'interrupt IN failed with EPROTO',
      'interrupt IN failed with error 75',
    ]);
  });
});

describe('a capture that began late', () => {
  const useFile = SESSIONS[0].run;
  const without = async (name, isDropped) =>
    fileOf((await urbsOf(captured(name))).filter((urb, i) => !isDropped(urb, i)));
  async function warningsOf(file, session, options = {}) {
    const warnings = [];
    (
      await replayed(file, session, { ...options, onWarning: (text) => warnings.push(text) })
    ).assertUsedUp();
    return warnings.join('\n');
  }

  it('has its descriptor inferred, and says so', async () => {
    expect(await warningsOf(await without('pcscd-acr83-t1.pcap', isEnumeration), useFile)).to.match(
      /Inferred.*tpdu level, 1 slot, no PIN pad/,
    );
    const chained = [
      ...T0,
      ...transfers(
        ['00d6000002', '', '000100', '000010'],
        ['beef', '90', '000200', '000001'],
        ['', '00', '001000', '000002'],
      ),
    ];
    const write = async (reader) =>
      expect(await send(await reader.connect(), '00d6000002beef')).to.equal('9000');
    expect(await warningsOf(fileOf(traffic(chained)), write)).to.match(/extended-apdu level/);
  });

  it('takes a model or a descriptor from the caller', async () => {
    const file = await without('pcscd-acr83-t1.pcap', isEnumeration);
    for (const hint of [{ model: 'acr83' }, { descriptor: model().descriptor }]) {
      expect(await warningsOf(file, useFile, hint)).to.equal('');
    }
    await rejectsCode(replay(file, { descriptor: '3621' }), 'INVALID_DESCRIPTOR');
    expect(await warningsOf(captured('acr83-t1.pcapng'), useFile, { model: 'acr83' })).to.match(
      /own descriptors/,
    );
  });

  it('gets a stand-in for the ATR, and does without the firmware version', async () => {
    const first = (await urbsOf(captured('pcscd-acr83-t1.pcap'))).findIndex(
      ({ data }) => data[0] === 0x6f && data[11] === 0,
    );
    const file = await without('pcscd-acr83-t1.pcap', (_, i) => i < first);
    expect(await warningsOf(file, useFile, { model: 'acr83' })).to.match(/ATR.*T=1/);
  });

  it('ends at once if it was also cut before an answer', async () => {
    const urbs = await urbsOf(captured('acr83-apdu.pcapng'));
    const file = fileOf(urbs.slice(0, urbs.findIndex(({ data }) => data[11] === 0xd6) + 1));
    for (const mode of ['messages', 'apdus']) {
      await rejectsCode(replayed(file, useFile, { mode }), 'REPLAY_MISMATCH', /no more commands/);
    }
  });

  it('has an empty slot if it shows no card', async () => {
    const file = fileOf(traffic([message(0x65, 0), message(0x81, 0, '', '020000')]));
    await rejectsCode(
      replayed(file, (reader) => reader.connect()),
      'NO_CARD',
    );
  });
});

describe('extracting exchanges', () => {
  it('joins chains and drops retransmissions', async () => {
    const entries = await decoded(captured('pcscd-acr83-t1.pcap'), { mask: false });
    expect(entries.flatMap(({ t1 }) => t1 ?? []).join('\n'))
      .to.include('repeated')
      .and.include('damaged block');
    expect(entries.flatMap(({ apdu }) => apdu ?? [])).to.deep.equal(
      FILE_EXCHANGES.map(([apdu]) => apdu),
    );
  });

  it('counts a command once that libccid sent again after a resynchronization', async () => {
    const read = block(0x00, '00b0000001');
    const frames = transfers(
      [read, '', '000000', '40fe00'],
      [block(0xc0), block(0xe0)],
      [read, block(0x00, '559000')],
    );
    expect(await answersTo(frames, ['00b0000001'])).to.deep.equal(['559000']);
  });

  it('fails a command that failed or went unanswered', async () => {
    const frames = [
      ...T0,
      ...transfers(['00b0000001', '', '000000', '400a00']),
      message(0x6f, 1, '00b0000002'),
      message(0x63, 2),
    ];
    expect(await answersTo(frames, ['00b0000001', '00b0000002'])).to.deep.equal([
      'READER_ERROR',
      'OUTCOME_UNKNOWN',
    ]);
  });

  it('keeps a T=0 card usable where the capture goes on after an unanswered command', async () => {
    const frames = [...T0, message(0x6f, 9, '00b0000002'), ...transfers(['00b0000001', '559000'])];
    const [, second] = await answersTo(frames, ['00b0000002', '00b0000001']);
    expect(second).to.equal('559000');
  });

  it("matches T=0 commands with or without Le and P3, and another driver's GET RESPONSE", async () => {
    const frames = [
      ...T0,
      ...transfers(
        ['80a40000023f0000', '6102'],
        ['80c0000000', 'beef9000'],
        ['00440000', '9000'],
        ['00b0000000', '6c01'],
        ['00b0000001', '559000'],
      ),
    ];
    expect(await answersTo(frames, ['80a40000023f00', '0044000000', '00b0000000'])).to.deep.equal([
      'beef9000',
      '9000',
      '559000',
    ]);
    const followUps = (await decoded(fileOf(traffic(frames)))).filter(({ followUp }) => followUp);
    expect(followUps.map(({ apdu }) => apdu)).to.deep.equal(['80c0000000', '00b0000001']);
  });

  it('suggests raw where the captured application left 61xx alone', async () => {
    const frames = [...T0, ...transfers(['00a40000023f00', '6102'], ['00440000', '9000'])];
    await rejectsCode(answersTo(frames, ['00a40000023f00']), 'REPLAY_MISMATCH', /raw: true/);
    expect(await answersTo(frames, ['00a40000023f00', '00440000'], true)).to.deep.equal([
      '6102',
      '9000',
    ]);
  });

  it('serves the ATR of the card that the next command is for', async () => {
    const frames = [
      ...powerOn('3b0101'),
      ...powerOn('3b0102'),
      ...transfers(['00440000', '9000']),
      ...powerOn('3b0103'),
    ];
    await replayed(fileOf(traffic(frames)), async (reader) => {
      const card = await reader.connect();
      expect(card.atr).to.deep.equal(bytes('3b0102'));
      await send(card, '00440000');
      await card.reset();
      expect(card.atr).to.deep.equal(bytes('3b0103'));
    });
  });

  it('matches escapes by content: those of the set-up at will, the others once each', async () => {
    const escape = (bSeq, command, reply) => [
      message(0x6b, bSeq, command),
      message(0x83, bSeq, reply),
    ];
    const file = fileOf(
      traffic([
        ...escape(0, '01', 'a1'),
        ...escape(1, '02', 'a2'),
        ...T0,
        ...escape(2, '03', 'b1'),
        ...escape(3, '03', 'b2'),
      ]),
    );
    const escaping =
      (...commands) =>
      async (reader) => {
        for (const [command, reply] of commands)
          expect(await reader.escape(command)).to.deep.equal(bytes(reply));
      };
    (
      await replayed(file, escaping(['03', 'b1'], ['02', 'a2'], ['02', 'a2'], ['03', 'b2']))
    ).assertUsedUp();
    const unfinished = await replayed(file, escaping(['03', 'b1']));
    throwsCode(() => unfinished.assertUsedUp(), 'REPLAY_MISMATCH', /packet 9 \(Escape\)/);
    await rejectsCode(
      replayed(file, escaping(['04', ''])),
      'REPLAY_MISMATCH',
      /packet 7 [^]*03[^]*04/,
    );
    await rejectsCode(
      replayed(file, escaping(['03', 'b1'], ['03', 'b2'], ['03', ''])),
      'REPLAY_MISMATCH',
      /no more/,
    );
  });

  it('refuses PIN entry for another PIN, or where the capture has an APDU', async () => {
    const verify = (reference) => async (reader) =>
      (await reader.connect()).verifyPin({ format: 'piv', reference });
    await rejectsCode(
      replayed(captured('pcscd-acr83-pin.pcap'), verify(0x81)),
      'REPLAY_MISMATCH',
      /Secure, VERIFY/,
    );
    await rejectsCode(
      replayed(captured('pcscd-acr83-t1.pcap'), verify(0x80)),
      'REPLAY_MISMATCH',
      /expected +APDU, SELECT/,
    );
  });

  for (const name of ['acr122u-t0-get-response', 'gemalto-twin-t1-full-session']) {
    it(`replays the APDUs of the public log ${name}`, async function () {
      const { frames, apdus } = sharedJson(this, `traces/${name}.json`);
      const answers = await answersTo(
        frames.map(({ hex }) => hex),
        apdus.map(({ command }) => command),
        true,
      );
      expect(answers).to.deep.equal(apdus.map(({ response }) => response));
    });
  }
});
