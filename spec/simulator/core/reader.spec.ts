import { expect } from 'chai';
import fc from 'fast-check';
import { parseClassDescriptor } from '../../../lib/ccid/descriptor';
import { findCcidInterfaces } from '../../../lib/ccid/interfaces';
import { simulate, simulateCard } from '../../../lib/simulator';
import { bytes, rejectsCode, seeded, throwsCode } from '../../support/assertions';
import { sharedReaders } from '../../support/shared';
import {
  block,
  claimed,
  connected,
  hex,
  IN,
  INTERRUPT,
  isPending,
  message,
  model,
  OUT,
  withTck,
} from '../support';

const MUTE = 0xfe;
const BOTH_PROTOCOLS = withTck('3B 90 96 80 01');
const echo = (apdu) => Buffer.concat([apdu, bytes('9000')]);
const never = () => new Promise(() => {});

describe('the simulated reader', () => {
  describe('as a USB device', () => {
    it("has the ACR83's identity", () => {
      const { device, configuration, serial } = simulate('acr83', { serial: 'A1' }).descriptors;
      const [found] = findCcidInterfaces(configuration, true);
      expect([hex(device.subarray(8, 12)), serial]).to.deep.equal(['2F07D290', 'A1']);
      expect(found.bInterfaceClass).to.equal(0);
      expect(found.descriptor).to.include({ dwFeatures: 0x10030, dwMaxCCIDMessageLength: 271 });
    });

    it('numbers slots across interfaces', async () => {
      const descriptor = [model({ slots: 2 }).descriptor, model().descriptor];
      const options = { descriptor, interrupt: false, descriptorAfterEndpoints: true };
      const device = simulate(options, { card: null });
      const [, second] = findCcidInterfaces(device.descriptors.configuration, false);
      expect(second.interruptIn).to.equal(undefined);
      expect(second.bulkIn.extra).to.have.length(54);
      device.insert(simulateCard(), 2);
      await device.claim(1);
      await device.write(second.bulkOut.bEndpointAddress, message(0x65));
      expect((await device.read(second.bulkIn.bEndpointAddress, 64))[7]).to.equal(0x01);
      throwsCode(() => device.remove(3), 'INVALID_ARGUMENT', /0 to 2/);
    });

    it('is claimed by one at a time, and keeps power and replies over close', async () => {
      const host = await connected();
      await rejectsCode(host.device.claim(0), 'READER_BUSY');
      await host.post(0x65);
      await host.device.close();
      await rejectsCode(host.reply(), 'USB_ERROR', /not been claimed/);
      await host.device.claim(0);
      expect(await host.reply()).to.include({ type: 0x81, seq: host.seq, status: 0 });
    });

    it('loses transfers, claims and card power when unplugged', async () => {
      const host = await connected();
      const pending = host.reply();
      host.device.unplug();
      await rejectsCode(pending, 'READER_REMOVED');
      await rejectsCode(host.device.claim(0), 'READER_REMOVED');
      host.device.plug();
      await rejectsCode(host.post(0x65), 'READER_REMOVED');
      await host.device.claim(0);
      expect((await host.send(0x65)).status).to.equal(0x01);
    });

    it('ends a read at its length or at a short packet', async () => {
      const host = await claimed({ ...model(), escape: (data) => data });
      const lengths = async (size, ...reads) => {
        await host.post(0x6b, Buffer.alloc(size - 10));
        const found = [];
        for (const length of reads) found.push((await host.device.read(IN, length)).length);
        return found;
      };
      expect(await lengths(150, 64, 64, 64)).to.deep.equal([64, 64, 22]);
      expect(await lengths(128, 128, 64)).to.deep.equal([128, 0]);
      expect(await lengths(128, 192)).to.deep.equal([128]);
      await rejectsCode(lengths(30, 20), 'USB_ERROR', /overflow/);
      const pending = host.device.read(IN, 64);
      await rejectsCode(host.device.read(IN, 64), 'USB_ERROR', /pending/);
      host.device.cancel(IN);
      expect(await pending).to.have.length(0);
    });

    it('takes a command a packet at a time', async () => {
      const host = await claimed({ ...model(), escape: (data) => data.subarray(-1) });
      const whole = message(0x6b, Buffer.alloc(100, 7));
      await host.device.write(OUT, whole.subarray(0, 64));
      await host.device.write(OUT, whole.subarray(64));
      expect((await host.reply()).data).to.equal('07');
    });

    it('notifies changes, merging those not yet fetched', async () => {
      const { device } = await claimed(model({ slots: 2 }));
      const next = async () => hex(await device.read(INTERRUPT, 8));
      expect(await next()).to.equal('5003');
      const waiting = next();
      device.insert(simulateCard(), 1);
      expect(await waiting).to.equal('500D');
      device.remove(0);
      device.insert(simulateCard(), 1);
      expect(await next()).to.equal('500E');
      expect(await isPending(next())).to.equal(true);
    });

    it('gives its table of data rates, or stalls', async () => {
      const setup = { bmRequestType: 0xa1, bRequest: 3, wValue: 0, wIndex: 0, wLength: 64 };
      const { device } = await claimed({ ...model(), dataRates: [10752, 21505] });
      expect(hex(await device.control(setup))).to.equal('002A000001540000');
      await rejectsCode((await claimed()).device.control(setup), 'USB_ERROR');
    });

    it('refuses bad arguments', () => {
      throwsCode(() => simulate('acr38'), 'INVALID_ARGUMENT', /acr83-tpdu/);
      throwsCode(() => simulate(null), 'INVALID_ARGUMENT');
      throwsCode(() => simulate({ descriptor: '3621' }), 'INVALID_DESCRIPTOR');
      throwsCode(() => simulate({ ...model(), vendor: 1 }), 'INVALID_ARGUMENT', /vendor/);
      throwsCode(() => simulate('acr83', { card: {} }), 'INVALID_ARGUMENT', /simulateCard/);
      throwsCode(() => simulateCard({ protocol: 'T=1', atr: '3B00' }), 'INVALID_ARGUMENT');
      throwsCode(() => simulateCard({ pin: 1234 }), 'INVALID_ARGUMENT', /digits/);
    });
  });

  describe('is strict', () => {
    it('about messages', async () => {
      const host = await connected();
      expect(await host.xfr(Buffer.alloc(262))).to.equal(1);
      expect(await host.ask(0x65, '00')).to.equal(1);
      expect(await host.send(0x65, '', { slot: 1 })).to.include({ status: 0x42, error: 5 });
      expect(await host.send(0x99)).to.include({ type: 0x81, status: 0x40, error: 0 });
      expect(await host.xfr('00840000', '000100')).to.equal(8);
      await host.device.write(OUT, message(0x6f, '0084000008').subarray(0, 12));
      expect((await host.reply()).error).to.equal(1);
    });

    it('about one command at a time', async () => {
      const host = await connected('acr83', { application: never });
      await host.post(0x6f, '00000000');
      expect(await host.ask(0x65)).to.equal(0xe0);
    });

    it('about the form that its level takes', async () => {
      const tpdu = await connected('acr83-tpdu', { protocol: 'T=0' });
      expect(await tpdu.xfr('00A4000002 3F00 00')).to.equal(1);
      expect(await (await connected('acr83-tpdu')).xfr('0084000008')).to.equal(1);
      const apdu = await connected('acr83');
      expect(await apdu.xfr('00D60000 05 01')).to.equal(1);
      expect(await apdu.xfr('00B00000 000200')).to.equal(14);
    });

    it('about voltages', async () => {
      const host = await claimed(model({ voltages: 3 }), { voltages: [3] });
      expect(await host.powerOn('00')).to.equal(7);
      expect(await host.powerOn('03')).to.equal(7);
      expect(await host.powerOn('01')).to.equal(MUTE);
      expect(await host.powerOn('02')).to.match(/^3B/);
    });

    it('about rate, protocol and checksum', async () => {
      const host = await claimed();
      await host.powerOn();
      expect(await host.xfr('FF 11 96 78')).to.equal('FF119678');
      expect(await host.setT1('17')).to.equal(10);
      for (const mistake of [
        () => host.setT1('11'),
        () => host.setT0('96'),
        () => host.setT1('96', '11'),
      ]) {
        await mistake();
        expect(await host.xfr('00200080')).to.equal(MUTE);
      }
      await host.setT1('96');
      expect(await host.xfr('00200080')).to.equal('63C3');
    });
  });

  describe('negotiation', () => {
    it('takes PPS only first, and declines a rate beyond TA1', async () => {
      const host = await claimed('acr83', { atr: BOTH_PROTOCOLS });
      await host.powerOn();
      expect(await host.xfr('FF 11 97 79')).to.equal('FF01FE');
      expect(await host.xfr('FF 11 96 78')).to.equal(MUTE);
    });

    it('is left to a reader with bit 40h', async () => {
      const host = await claimed(model({ features: 0x20040 }), { atr: BOTH_PROTOCOLS });
      await host.powerOn();
      expect(await host.send(0x6c)).to.include({ specific: 1, data: '9610004D002000' });
      expect(await host.setT1('96')).to.equal(0);
      expect(await host.xfr('FF 11 96 78')).to.equal(10);
      host.device.inject({ type: 'refuse-pps' });
      await host.powerOn();
      expect(await host.ask(0x6c)).to.match(/^11/);
      expect(await host.xfr('00200080')).to.equal('63C3');
    });

    it('follows SetParameters in a reader with bit 80h', async () => {
      const host = await claimed(model({ features: 0x20080 }), { atr: BOTH_PROTOCOLS });
      await host.powerOn();
      expect(await host.xfr('FF 11 96 78')).to.equal(10);
      await host.setT1('95');
      expect(await host.xfr('00200080')).to.equal('63C3');
      expect(await host.setT1('96')).to.equal(10);
    });

    it('starts at TA1 in specific mode, and gives the warm ATR', async () => {
      const host = await claimed('acr83', { atr: withTck('3B 90 95 11 01'), warmAtr: '3B00' });
      const resets = [];
      host.device.card.on('reset', (kind) => resets.push(kind));
      await host.powerOn();
      await host.setT1('95');
      expect(await host.xfr('00200080')).to.equal('63C3');
      expect(await host.powerOn()).to.equal('3B00');
      expect(resets).to.deep.equal(['cold', 'warm']);
    });

    it('raises IFSD in a reader with bit 400h', async () => {
      const host = await connected(model({ features: 0x10430 }));
      expect(await host.xfr(block(0, '00B0000080'))).to.match(/^000082/);
    });
  });

  it('chains at extended APDU level', async () => {
    const host = await connected(model({ features: 0x40030, maxMessage: 64 }), {
      application: echo,
    });
    const apdu = bytes(`00DA0000 000071 ${'AB'.repeat(0x71)}`);
    const step = (level, data = '') => host.send(0x6f, data, { specific: `00${level}00` });
    expect((await step('02', '00')).error).to.equal(8);
    expect(await step('01', apdu.subarray(0, 54))).to.include({ specific: 0x10, data: '' });
    expect(await step('03', apdu.subarray(54, 108))).to.include({ specific: 0x10, data: '' });
    const pieces = [await step('02', apdu.subarray(108)), await step('10'), await step('10')];
    expect(pieces.map(({ specific }) => specific)).to.deep.equal([1, 3, 2]);
    expect(pieces.map(({ data }) => data).join('')).to.equal(hex(echo(apdu)));
    expect((await step('10')).error).to.equal(8);
  });

  it('aborts on the request and the message, in either order', async () => {
    const host = await connected('acr83', { application: never });
    await host.post(0x6f, '00000000');
    await host.requestAbort(77);
    expect(await host.reply()).to.include({ seq: host.seq, status: 0x40, error: 0xff });
    expect(await host.ask(0x65)).to.equal(0xff);
    expect(await host.send(0x72, '', { seq: 77 })).to.include({ type: 0x81, seq: 77, status: 0 });

    const reply = host.send(0x72, '', { seq: 78 });
    expect(await isPending(reply)).to.equal(true);
    await host.requestAbort(78);
    expect(await reply).to.include({ seq: 78, status: 0 });
    expect(await host.ask(0x65)).to.equal('');
  });

  it("rejects the host's read with what the application throws", async () => {
    const error = new Error('from the application');
    const host = await connected('acr83-tpdu', { application: () => Promise.reject(error) });
    expect(await host.xfr(block(0, '00000000')).catch((thrown) => thrown)).to.equal(error);
    expect(await host.ask(0x65)).to.equal('');
    const short = await connected('acr83', { application: () => '90' });
    await rejectsCode(short.xfr('00000000'), 'INVALID_ARGUMENT', /status word/);
  });

  it("runs each protocol of every real bulk reader's descriptor", async function () {
    const rows = sharedReaders(this).filter(
      (r) => r.level !== 'character' && ![1, 2].includes(r.interfaceProtocol),
    );
    expect(rows.length).to.be.above(700);
    for (const { id, descriptor, dataRates } of rows) {
      const { features, level, protocols, bVoltageSupport } = parseClassDescriptor(
        bytes(descriptor),
      );
      for (const protocol of protocols.length > 0 ? protocols : ['T=0', 'T=1']) {
        const host = await claimed({ descriptor, dataRates }, { protocol });
        const select = [1, 2, 3].find((n) => bVoltageSupport & (1 << (n - 1))) ?? 0;
        expect(await host.powerOn(`0${select}`), id).to.match(/^3B/);
        if (!features.autoNegotiation) await (protocol === 'T=0' ? host.setT0() : host.setT1());
        const frame = (text) => (level === 'tpdu' && protocol === 'T=1' ? block(0, text) : text);
        expect(await host.xfr(frame('00B0000001')), id).to.equal(frame('009000'));
      }
    }
  });

  it('answers any bytes on the bulk pipe, and works afterwards', async () => {
    const data = fc.oneof(
      fc.uint8Array({ maxLength: 300 }),
      fc.uint8Array({ minLength: 12, maxLength: 40, max: 3 }),
      fc.tuple(fc.nat(255), fc.uint8Array({ maxLength: 6 })).map(([pcb, inf]) => block(pcb, inf)),
    );
    const framed = fc
      .tuple(fc.constantFrom(0x61, 0x62, 0x63, 0x69, 0x6b, 0x6c, 0x6d, 0x6f, 0x6f, 0x72), data)
      .map(([type, abData]) => message(type, abData));
    const writes = fc.array(fc.oneof(framed, framed, fc.uint8Array({ maxLength: 128 })), {
      maxLength: 20,
      size: 'max',
    });
    const models = fc.constantFrom('acr83', 'acr83-tpdu', model(), model({ features: 0x404ba }));
    const property = fc.asyncProperty(
      models,
      fc.constantFrom('T=0', 'T=1'),
      writes,
      async (name, protocol, all) => {
        const host = await connected(name, { protocol });
        for (const transfer of all) {
          await host.device.write(OUT, Buffer.from(transfer));
          await new Promise(setImmediate);
        }
        await host.requestAbort(200);
        await host.post(0x72, '', { seq: 200 });
        const marker = message(0x81, '', { seq: 200 }).subarray(0, 7);
        for (let reply; !reply?.subarray(0, 7).equals(marker);) {
          reply = await host.device.read(IN, 320);
          expect(reply.length).to.equal(10 + reply.readUInt32LE(1));
        }
        await host.device.close();
        await host.device.claim(0);
        expect(await host.powerOn()).to.match(/^3B/);
      },
    );
    await fc.assert(property, seeded(300));
  });
});
