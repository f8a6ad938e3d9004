import { readdirSync } from 'node:fs';
import { expect } from 'chai';
import fc from 'fast-check';
import { encodeClassDescriptor, parseClassDescriptor } from '../../lib/ccid/descriptor';
import { findCcidInterfaces } from '../../lib/ccid/interfaces';
import { encodeCommand, encodeReply, parseCommand, parseReply } from '../../lib/ccid/messages';
import { encodeNotification, parseNotifications } from '../../lib/ccid/notifications';
import { encodeParameters, parametersFor, parseParameters } from '../../lib/ccid/parameters';
import { describeSlotError, SlotError } from '../../lib/ccid/slot-errors';
import { parseAtr } from '../../lib/iso7816/atr';
import { parsePart10 } from '../../lib/pin/part10';
import {
  encodeConfiguration,
  encodeDeviceDescriptor,
  encodeStringDescriptor,
  parseConfiguration,
  parseDeviceDescriptor,
  parseStringDescriptor,
} from '../../lib/usb/descriptors';
import { bytes, seeded, throwsCode, valueOrCcidError } from '../support/assertions';
import { descriptor } from '../support/readers';
import { sharedFile, sharedJson, sharedReaders } from '../support/shared';

describe('the class descriptor', () => {
  it('decodes its bit fields', () => {
    const parsed = parseClassDescriptor(
      descriptor({ dwFeatures: 0x404ba, bVoltageSupport: 6, dwProtocols: 2 }),
    );
    expect(parsed).to.deep.include({
      level: 'extended-apdu',
      voltages: [3, 1.8],
      protocols: ['T=1'],
      dwMaxDataRate: 344100,
      dwMaxCCIDMessageLength: 271,
      bPINSupport: 3,
    });
    expect(Object.keys(parsed.features).filter((name) => parsed.features[name])).to.deep.equal([
      'autoConfiguration',
      'autoVoltage',
      'autoClock',
      'autoBaudRate',
      'autoPps',
      'autoIfsd',
    ]);
  });

  it('parses all 763 real ones to their listed level, and back', function () {
    const readers = sharedReaders(this);
    expect(readers).to.have.length(763);
    for (const { id, descriptor, level } of readers) {
      const parsed = parseClassDescriptor(bytes(descriptor));
      expect(parsed.level, id).to.equal(level);
      expect(encodeClassDescriptor(parsed).toString('hex'), id).to.equal(descriptor);
    }
  });
});

describe('USB descriptors', () => {
  const none = bytes('');
  const endpoint = (bEndpointAddress, bmAttributes, extra = none) => ({
    bEndpointAddress,
    bmAttributes,
    wMaxPacketSize: 64,
    bInterval: 0,
    extra,
  });
  const setting = (bInterfaceNumber, bInterfaceClass, extra, endpoints, bAlternateSetting = 0) => ({
    bInterfaceNumber,
    bAlternateSetting,
    bInterfaceClass,
    bInterfaceSubClass: 0,
    bInterfaceProtocol: 0,
    iInterface: 0,
    extra,
    endpoints,
  });
  const composite = {
    bConfigurationValue: 1,
    iConfiguration: 0,
    bmAttributes: 0x80,
    bMaxPower: 50,
    interfaces: [
      setting(0, 3, bytes('092110010001223f00'), [endpoint(0x81, 3)]),
      setting(2, 0x0b, descriptor(), [endpoint(0x83, 3), endpoint(0x84, 2), endpoint(0x05, 2)]),
      setting(2, 0x0b, descriptor(), [], 1),
      setting(3, 0xff, none, [
        endpoint(0x06, 2),
        endpoint(0x86, 2, descriptor({ bDescriptorType: 0xff })),
      ]),
    ],
  };

  it('round-trip', () => {
    expect(parseConfiguration(encodeConfiguration(composite))).to.deep.equal(composite);
    const device = bytes('12 01 1001 00 00 00 08 2f07 d290 0001 01 02 00 01');
    expect(parseDeviceDescriptor(device)).to.include({ idVendor: 0x072f, idProduct: 0x90d2 });
    expect(encodeDeviceDescriptor(parseDeviceDescriptor(device))).to.deep.equal(device);
    expect(parseStringDescriptor(encodeStringDescriptor('Lésér'))).to.equal('Lésér');
  });

  it('give up the CCID interfaces of a composite device, with endpoints by type and direction', () => {
    const summary = (known) =>
      findCcidInterfaces(encodeConfiguration(composite), known).map((i) => [
        i.bInterfaceNumber,
        ...[i.bulkOut, i.bulkIn, i.interruptIn].map((e) => e?.bEndpointAddress),
      ]);
    expect(summary(false)).to.deep.equal([[2, 0x05, 0x84, 0x83]]);
    expect(summary(true)).to.deep.equal([
      [2, 0x05, 0x84, 0x83],
      [3, 0x06, 0x86, undefined],
    ]);
  });

  it('give a value or a CcidError when damaged', () => {
    fc.assert(
      fc.property(
        fc.array(fc.tuple(fc.nat(250), fc.nat(255)), { maxLength: 6 }),
        fc.nat(300),
        (edits, length) => {
          const damaged = encodeConfiguration(composite);
          for (const [at, value] of edits) damaged[at] = value;
          valueOrCcidError(() => findCcidInterfaces(damaged.subarray(0, length), true));
        },
      ),
      seeded(1000),
    );
  });
});

describe('CCID messages', () => {
  for (const [frame, fields] of [
    ['62 00000000 01 02 030000', { bPowerSelect: 3 }],
    ['6f 01000000 01 02 041000 aa', { bBWI: 4, wLevelParameter: 0x10, abData: bytes('aa') }],
    ['69 00000000 01 02 000102', { wLevelParameter: 0x201 }],
    ['61 00000000 01 02 010000', { bProtocolNum: 1 }],
    ['6e 00000000 01 02 010000', { bClockCommand: 1 }],
    ['6a 00000000 01 02 03a0b0', { bmChanges: 3, bClassGetResponse: 0xa0, bClassEnvelope: 0xb0 }],
    ['71 00000000 01 02 040000', { bFunction: 4 }],
    ...['63', '65', '6b', '6c', '6d', '72', '73'].map((type) => [
      `${type} 00000000 01 02 000000`,
      {},
    ]),
    ['80 01000000 01 02 40fe03 aa', { bStatus: 0x40, bError: 0xfe, bChainParameter: 3 }],
    ['81 00000000 01 02 010002', { bClockStatus: 2 }],
    ['82 00000000 01 02 000001', { bProtocolNum: 1 }],
    ...['83', '84'].map((type) => [`${type} 00000000 01 02 000000`, {}]),
  ]) {
    it(`round-trips type ${frame.slice(0, 2)}h`, () => {
      const [parse, encode] =
        frame[0] === '8' ? [parseReply, encodeReply] : [parseCommand, encodeCommand];
      expect(parse(bytes(frame))).to.deep.include({ bSlot: 1, bSeq: 2, ...fields });
      expect(encode(parse(bytes(frame)), 1, 2)).to.deep.equal(bytes(frame));
    });
  }

  it("decodes every complete frame of other drivers' logs, and refuses the cut ones", function () {
    const frames = readdirSync(sharedFile(this, 'traces'))
      .flatMap((name) => sharedJson(this, `traces/${name}`).frames)
      .filter(({ hex }) => hex);
    expect(frames.length).to.be.above(100);
    for (const { dir, hex, lengthMismatch } of frames) {
      const [parse, encode] =
        dir === 'in' ? [parseReply, encodeReply] : [parseCommand, encodeCommand];
      if (lengthMismatch) {
        throwsCode(() => parse(bytes(hex)), 'PROTOCOL_ERROR', /cut short/);
      } else {
        const message = parse(bytes(hex));
        expect(encode(message, message.bSlot, message.bSeq).toString('hex')).to.equal(hex);
      }
    }
  });

  it('round-trips notifications, several to a transfer', () => {
    const found = parseNotifications(bytes('50 c1 02  51 04 09 01  50'), 5);
    expect(found[0].slots.map(({ present, changed }) => `${+present}${+changed}`)).to.deep.equal([
      '10',
      '00',
      '00',
      '11',
      '01',
    ]);
    expect(found[1]).to.include({ bSlot: 4, bSeq: 9, bHardwareErrorCode: 1 });
    expect(Buffer.concat(found.map(encodeNotification))).to.deep.equal(bytes('50c102 51040901'));
  });

  it('builds parameters from the ATR, and reads them back', () => {
    for (const [atr, protocol, expected] of [
      ['3b00', 0, '1100000a00'],
      ['3b800181', 1, '1110004d002000'],
      ['3fc0054020', 0, '1102052000'],
      ['3f808171407501 44', 1, '11130075004000'],
    ]) {
      const parameters = parametersFor(parseAtr(atr), protocol, 0x11);
      expect(encodeParameters(parameters).toString('hex')).to.equal(expected);
      expect(parseParameters(protocol, bytes(expected))).to.deep.equal(parameters);
    }
  });

  it('names every slot error', () => {
    for (const [name, bError] of Object.entries(SlotError))
      expect(describeSlotError(bError)).to.match(new RegExp(`^${name} .*: \\w`));
    expect(describeSlotError(5)).to.include('bSlot');
    expect(describeSlotError(0x11)).to.include('offset 17');
    expect(describeSlotError(0x99)).to.include('99h');
  });

  it('gives a value or a CcidError for any bytes in any parser', () => {
    const parsers = [
      parseCommand,
      parseReply,
      parseClassDescriptor,
      parseDeviceDescriptor,
      parseConfiguration,
      parseStringDescriptor,
      (b) => parseNotifications(b, 1 + (b[2] ?? 0)),
      (b) => parseParameters(b[0] % 3, b),
      (b) => parsePart10('verify', b),
      (b) => parsePart10('modify', b),
    ];
    const inputs = fc.tuple(
      fc.constantFrom('', '50', '51', '6f00000000', '8001000000', '0902', '1201', '0403'),
      fc.uint8Array({ maxLength: 60, size: 'max' }),
    );
    fc.assert(
      fc.property(inputs, ([start, rest]) =>
        parsers.forEach((parse) =>
          valueOrCcidError(() => parse(Buffer.concat([bytes(start), rest]))),
        ),
      ),
      seeded(1000),
    );
  });
});
