import { expect } from 'chai';
import { bytes, rejectsCode } from '../support/assertions';
import { descriptor, MODELS, reply, scripted, useReaders } from '../support/readers';

describe("the ACR83's display and keypad", () => {
  const { open } = useReaders();
  const answering = (code, answer) => ({
    wrap: scripted((m) => (m[0] === 0x6b && m[10] === code ? [reply('83', answer)] : undefined)),
  });

  for (const [text, options, lines] of [
    ['Hello', {}, ['Hello', '']],
    [['Amount', '$12.00'], {}, ['Amount', '$12.00']],
    ['a\r\nb\n', {}, ['a', 'b']],
    ['0123456789abcdefGH', {}, ['0123456789abcdef', 'GH']],
    ['', {}, ['', '']],
    [['Café\t€5 😀 and much more', 'b', 'c'], { fit: true }, ['Cafe ?5 ? and mu', 'b']],
  ]) {
    it(`shows ${JSON.stringify(text)}`, async () => {
      const { device, reader } = await open('acr83', null);
      await reader.display(text, options);
      expect(device.lcd).to.deep.equal(lines.map((line) => line.padEnd(16)));
    });
  }

  for (const [text, message] of [
    ['x'.repeat(33), /33 characters.* room for 32/],
    [['a', 'x'.repeat(17)], /Line 2 has 17/],
    [['a', 'b', 'c'], /has 2 lines/],
    ['Café', /U\+00E9 at position 4/],
    ['\x1b[2J', /U\+001B/],
    [5, /must be a string/],
  ]) {
    it(`refuses with ${message}`, async () =>
      rejectsCode((await open()).reader.display(text), 'INVALID_ARGUMENT', message));
  }

  it('reads keys, with each way to end', async () => {
    const { device, reader } = await open('acr83', null);
    for (const [keys, options, result] of [
      [['129', 'backspace', '3', 'enter'], {}, { reason: 'enter', digits: '123' }],
      [['1234'], { maxLength: 4, endOn: ['max-length'] }, { reason: 'max-length', digits: '1234' }],
      [['cancel'], {}, { reason: 'cancel', digits: '' }],
      [['timeout'], {}, { reason: 'timeout', digits: '' }],
    ]) {
      device.keypad.press(...keys);
      expect(await reader.readKeys(options)).to.deep.equal(result);
    }
  });

  it("speaks as the sibling's manual shows", async () => {
    let request;
    const wrap = scripted((m) =>
      m[10] === 6
        ? ((request = m.subarray(10)), [reply('83', '8600090000313132333435363738')])
        : undefined,
    );
    const { reader } = await open('acr83', null, { wrap });
    expect(
      await reader.readKeys({ minLength: 4, maxLength: 8, endOn: ['max-length'], echoPosition: 0 }),
    ).to.deep.equal({ reason: 'max-length', digits: '12345678' });
    expect(request).to.deep.equal(bytes('0600060000 000804010000'));
    await reader.readKeys({ entrySeconds: 60, echo: 'asterisks' });
    expect(request).to.deep.equal(bytes('0600060000 3c10000e1001'));
  });

  it('reports bad options and bad replies', async () => {
    await rejectsCode(
      (await open()).reader.readKeys({ minLength: 5, maxLength: 4 }),
      'INVALID_ARGUMENT',
      /minLength/,
    );
    await rejectsCode(
      (await open('acr83', null, answering(5, '8500000001'))).reader.display('x'),
      'READER_ERROR',
      /status 0001h/,
    );
    await rejectsCode(
      (await open('acr83', null, answering(6, '860001000039'))).reader.readKeys(),
      'PROTOCOL_ERROR',
    );
  });

  it('sends no vendor command to another reader', async () => {
    const { reader, payloads } = await open({ descriptor: descriptor() });
    for (const call of [
      reader.display('x'),
      reader.readKeys(),
      reader.firmwareVersion(),
      reader.control(0x4200081e),
    ])
      await rejectsCode(call, 'NOT_SUPPORTED', /ACR83/);
    expect(payloads(0x6b)).to.deep.equal([]);
  });
});

describe('PC/SC Part 10', () => {
  const { open, connect } = useReaders();
  const control = async (reader, code, data?) => (await reader.control(code, data)).toString('hex');
  const VERIFY = '0000 820800 0806 02 01 0904 00 000000 0d000000 0020008008ffffffffffffffff';
  const MODIFY =
    '0000 820800 0008 0806 03 02 03 0904 000102 000000 15000000 0024008010' + 'ff'.repeat(16);

  it('lists features and properties under both sets of codes', async () => {
    const { reader } = await open('acr83', null);
    const features =
      '060442330006 070442330007 0a044233000a 110442330011 120442330012 130442000dac'.replaceAll(
        ' ',
        '',
      );
    expect([await control(reader, 0x42000d48), await control(reader, 0x00313520)]).to.deep.equal([
      features,
      features,
    ]);
    expect([await control(reader, 0x4233000a), await control(reader, 0x42330011)]).to.deep.equal([
      '10020700',
      '10000200',
    ]);
    expect(await control(reader, 0x42330012))
      .to.include('060101070110')
      .and.include('0b022f070c02d290');
    await rejectsCode(reader.control(0x12345678), 'NOT_SUPPORTED', /12345678h/);
  });

  it('has the vendor controls and escape', async () => {
    const { device, reader } = await open('acr83', null);
    for (const [firmware, display, readKey, escape] of [
      [0x4200081e, 0x4200081f, 0x42000820, 0x42000dac],
      [0x00312078, 0x0031207c, 0x00312080, 0x003136b0],
    ]) {
      device.keypad.press('12', 'enter');
      expect([
        await control(reader, firmware),
        await control(reader, display, Buffer.from('Hello')),
        await control(reader, readKey, '000800020000'),
      ]).to.deep.equal(['000046000000', '0000', '0000323132']);
      expect(await control(reader, escape, '0400000000')).to.equal('840004000046000000');
    }
    await rejectsCode(
      reader.control(0x4200081f, Buffer.alloc(33)),
      'INVALID_ARGUMENT',
      /1 to 32 bytes/,
    );
    await rejectsCode(reader.control(0x42000820, '00'), 'INVALID_ARGUMENT', /6 bytes/);
  });

  for (const model of MODELS) {
    it(`${model}: verifies and modifies, with Part 10's status words`, async () => {
      const { device, reader } = await open(model);
      for (const [code, structure, keys, sw] of [
        [0x42330006, VERIFY, ['000000', 'enter'], '63c2'],
        [0x42330006, VERIFY, ['timeout'], '6400'],
        [0x42330006, VERIFY, ['cancel'], '6401'],
        [0x42330007, MODIFY, ['123456', 'enter', '111111', 'enter', '222222', 'enter'], '6402'],
        [0x42330006, VERIFY.replace('820800', '820700'), [], '6b80'],
        [0x42330006, VERIFY.replace('0d000000', '0c000000'), [], '6b80'],
        [0x42330006, '00', [], '6b80'],
        [0x42330007, MODIFY.replace('03 0904', '04 0904'), [], '6b80'],
        [0x42330007, MODIFY, ['123456', 'enter', '111111', 'enter', '111111', 'enter'], '9000'],
      ]) {
        device.keypad.press(...keys);
        expect(await control(reader, code, structure)).to.equal(sw);
      }
    });
  }

  it("answers pseudo-APDUs for ACS's pads, and leaves other readers' alone", async () => {
    const { device, card, apdus } = await connect();
    device.keypad.press('123456', 'enter');
    expect(await card.transmit(`ffc2010620${VERIFY}`)).to.deep.equal({
      data: bytes(''),
      sw: 0x9000,
    });
    for (const [rest, answer] of [
      ['00', '06070a1112139000'],
      ['0a00', '100207009000'],
      ['55', '6a86'],
      ['0601', '6700'],
      ['13050400000000', '8400040000460000009000'],
    ]) {
      const { data, sw } = await card.transmit(`ffc201${rest}`);
      expect(data.toString('hex') + sw.toString(16)).to.equal(answer);
    }
    expect(apdus).to.have.length(1);
    const other = await connect({ descriptor: descriptor() });
    await other.card.transmit('ffc2010000');
    expect(other.apdus).to.deep.equal(['ffc2010000']);
  });

  it('does not offer the PIN to the next card', async () => {
    const { device, reader, payloads } = await connect();
    device.insert();
    await reader.status();
    await rejectsCode(reader.control(0x42330006, VERIFY), 'CARD_REMOVED');
    expect(payloads(0x69)).to.deep.equal([]);
  });
});
