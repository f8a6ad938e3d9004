import { expect } from 'chai';
import { bytes } from '../../support/assertions';
import { block, claimed, connected, hex, model, plain, withTck } from '../support';

const filler = (length) => 'AB'.repeat(length);
const answering = (length) => () => `${filler(length)}9000`;

/** Sends each command and expects the answer beside it. */
async function dialogue(host, ...steps) {
  for (const [command, answer, specific] of steps) {
    const expected = typeof answer === 'string' ? plain(answer) : answer;
    expect(await host.xfr(command, specific), command).to.equal(expected);
  }
}

describe('the simulated T=0 card', () => {
  const t0 = (application) => connected('acr83-tpdu', { protocol: 'T=0', application });

  it('corrects Le with 6Cxx, and runs the command once', async () => {
    const host = await t0(answering(3));
    await dialogue(host, ['00CA000000', '6C03'], ['00CA000003', 'ABABAB 9000']);
    expect(host.apdus).to.deep.equal(['00CA000000']);
  });

  it('holds an answer for GET RESPONSE', async () => {
    await dialogue(
      await t0(answering(300)),
      ['00880000 01 00', '6100'],
      ['00C0000000', `${filler(256)} 612C`],
      ['00C0000000', '6C2C'],
      ['00C0000020', `${filler(32)} 610C`],
      ['00C000000C', `${filler(12)} 9000`],
    );
  });

  it('drops the held answer at the next command', async () => {
    await dialogue(
      await t0(undefined),
      ['00A4000002 3F00', '6106'],
      ['00200080', '63C3'],
      ['00C0000006', '6D00'],
    );
  });

  it('collects a command from ENVELOPEs, at short APDU level too', async () => {
    for (const name of ['acr83-tpdu', 'acr83']) {
      const host = await connected(name, { protocol: 'T=0', application: answering(2) });
      await dialogue(
        host,
        ['00C20000 05 00DA000000', '9000'],
        ['00C20000 04 0002 1122', '9000'],
        ['00C20000 00', '6102'],
      );
      expect(host.apdus).to.deep.equal([plain('00DA0000 000002 1122')]);
    }
  });
});

describe('the simulated T=1 card', () => {
  const t1 = (length, atr = withTck('3B 80 81 11 08')) =>
    connected('acr83-tpdu', { atr, application: answering(length) });
  const COMMAND = block(0x00, '00000000');

  it('chains both ways, repeating a block on request', async () => {
    const host = await t1(40);
    await dialogue(
      host,
      [block(0x20, '00DA0000 05 010203'), block(0x90)],
      [block(0x40, '0405'), block(0x20, filler(32))],
      [block(0x81), block(0x20, filler(32))],
      [block(0x90), block(0x40, `${filler(8)}9000`)],
    );
    expect(host.apdus).to.deep.equal([plain('00DA0000 05 0102030405')]);
  });

  it('refuses a block over IFSC, a wrong N(S) and a bad IFS, then falls silent', async () => {
    const host = await t1(0);
    await dialogue(
      host,
      [block(0x00, filler(9)), block(0x82)],
      [block(0x40, '00000000'), block(0x82)],
      [block(0xc1, 'FF'), block(0x82)],
      ['000000FF', block(0x81)],
      [block(0x9f), block(0x82)],
      ['000000FF', 0xfe],
      [COMMAND, block(0x00, '9000')],
    );
  });

  it('starts afresh after RESYNCH', async () => {
    await dialogue(
      await t1(40),
      [block(0xc1, 'FE'), block(0xe1, 'FE')],
      [COMMAND, block(0x00, `${filler(40)}9000`)],
      [block(0xc0), block(0xe0)],
      [COMMAND, block(0x20, filler(32))],
    );
  });

  it('repeats its WTX request until answered, and uses the time', async () => {
    const host = await t1(0);
    host.device.inject({ type: 'wtx', multiplier: 2, times: 2 });
    await dialogue(
      host,
      [COMMAND, block(0xc3, '02')],
      [block(0x80), block(0xc3, '02')],
      [block(0xe3, '01'), block(0xc3, '02')],
      [block(0xe3, '02'), block(0xc3, '02'), '020000'],
      [block(0xe3, '02'), 0xfe, '000000'],
      [block(0x80), block(0x00, '9000')],
    );
  });

  it('holds the host to a new IFSC', async () => {
    const host = await t1(0);
    host.device.inject({ type: 'ifs-request', size: 2 });
    await dialogue(
      host,
      [block(0x20, '0000'), block(0xc1, '02')],
      [block(0xe1, '02'), block(0x90)],
      [block(0x40, '000000'), block(0x92)],
      [block(0x40, '0000'), block(0x00, '9000')],
    );
  });

  it('aborts a chain, and lets the host abort one', async () => {
    const host = await t1(0);
    host.device.inject({ type: 'abort-chain' });
    await dialogue(
      host,
      [block(0x20, 'FFFF'), block(0xc2)],
      [block(0xe2), block(0x90)],
      [block(0x60, 'FFFF'), block(0x80)],
      [block(0xc2), block(0xe2)],
      [COMMAND, block(0x00, '9000')],
    );
    expect(host.apdus).to.deep.equal(['00000000']);
  });

  it('uses a CRC where the ATR says so', async () => {
    const host = await claimed('acr83-tpdu', { atr: withTck('3B 80 81 41 01') });
    await host.powerOn();
    await host.setT1('11', '11');
    // CRC-16/MCRF4XX, high byte first.
    await dialogue(host, ['00C101FE 544E', '00E101FE 5775']);
  });
});

describe("the simulated card's default application", () => {
  const card = (options = {}) =>
    connected(model({ features: 0x40030, maxMessage: 65_554 }), options);

  it('selects anything, with an FCI if Le asks for one', async () => {
    await dialogue(
      await card(),
      ['00A40400 02 A001', '9000'],
      ['00A40400 02 A001 00', '6F04 8402A001 9000'],
    );
  });

  it('gives challenges', async () => {
    const host = await card();
    const first = await host.xfr('0084000008');
    expect(first).to.match(/^.{16}9000$/);
    expect(await host.xfr('0084000008')).not.to.equal(first);
  });

  it('keeps a file of 32 KiB', async () => {
    await dialogue(
      await card(),
      [`00D60000 008000 ${filler(0x8000)}`, '9000'],
      ['00B00000 000000', `${filler(0x8000)} 9000`],
      ['00B07FFF 02', 'AB 6282'],
      ['00D67FFF 02 0000', '6A84'],
      ['00B08000 01', '6B00'],
    );
  });

  const lv = (data) => hex([bytes(data).length]) + data;
  const FORMATS = {
    PIV: ['313233343536FFFF', '39383736FFFFFFFF', '3132333435363738'],
    OpenPGP: ['313233343536', '39383736', '3132333435363738'],
    'ISO 9564 format 2': ['26123456FFFFFFFF', '249876FFFFFFFFFF', '2812345678FFFFFF'],
    binary: ['010203040506FFFF', '09080706FFFFFFFF', '0102030405060708'],
  };
  for (const [name, [pin, other, puk]] of Object.entries(FORMATS)) {
    it(`verifies, changes, blocks and unblocks a PIN in ${name} format`, async () => {
      await dialogue(
        await card({ tries: 2 }),
        [`00200080 ${lv(other)}`, '63C1'],
        ['00200080', '63C1'],
        [`00240080 ${lv(pin + other)}`, '9000'],
        [`00200080 ${lv(other)}`, '9000'],
        ['00200080', '9000'],
        [`00200080 ${lv(pin)}`, '63C1'],
        [`00200080 ${lv(pin)}`, '63C0'],
        [`00200080 ${lv(other)}`, '6983'],
        [`002C0080 ${lv(puk + pin)}`, '9000'],
        [`00200080 ${lv(pin)}`, '9000'],
      );
    });
  }

  it('changes an ACOS3 PIN only after verification, which a reset ends', async () => {
    const host = await card({ pin: '1234' });
    const change = '80240000 08 04030201FFFFFFFF';
    await dialogue(
      host,
      [change, '6982'],
      ['80200600 08 01020304FFFFFFFF', '9000'],
      [change, '9000'],
    );
    await host.powerOn();
    await host.setT1();
    await dialogue(host, [change, '6982'], ['80200600 08 04030201FFFFFFFF', '9000']);
  });
});
