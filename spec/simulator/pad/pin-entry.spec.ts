import { expect } from 'chai';
import { once } from 'node:events';
import { bytes, rejectsCode, throwsCode } from '../../support/assertions';
import { sharedJson } from '../../support/shared';
import { block, connected, hex, isPending, model, plain } from '../support';

const PIV = {
  bTimeOut: 0,
  bmFormatString: 0x82,
  bmPINBlockString: 0x08,
  bmPINLengthFormat: 0,
  wPINMaxExtraDigit: 0x0408,
  bEntryValidationCondition: 2,
  bNumberMessage: 1,
  bMsgIndex: 0,
  bTeoPrologue: [0, 0, 13],
  apdu: `00200080 08 ${'FF'.repeat(8)}`,
};
const PIV_CHANGE = {
  ...PIV,
  bInsertionOffsetOld: 0,
  bInsertionOffsetNew: 8,
  bConfirmPIN: 3,
  bNumberMessage: 3,
  bMsgIndex1: 0,
  bMsgIndex2: 1,
  bMsgIndex3: 2,
  apdu: `00240080 10 ${'FF'.repeat(16)}`,
};

function structure(f) {
  const modify = f.bConfirmPIN !== undefined;
  const count = f.bNumberMessage === 0 ? 1 : f.bNumberMessage < 3 ? 2 : 3;
  return [
    ...[Number(modify), f.bTimeOut, f.bmFormatString, f.bmPINBlockString, f.bmPINLengthFormat],
    ...(modify ? [f.bInsertionOffsetOld, f.bInsertionOffsetNew] : []),
    ...[f.wPINMaxExtraDigit & 0xff, f.wPINMaxExtraDigit >> 8],
    ...(modify ? [f.bConfirmPIN] : []),
    ...[f.bEntryValidationCondition, f.bNumberMessage, 0x09, 0x04],
    ...(modify ? [f.bMsgIndex1, f.bMsgIndex2, f.bMsgIndex3].slice(0, count) : [f.bMsgIndex]),
    ...f.bTeoPrologue,
    ...bytes(f.apdu),
  ];
}

const PLAIN_PAD = model({ features: 0x20030 });

async function enter(host, fields, ...keys) {
  host.device.keypad.press(...keys);
  return host.secure(structure(fields));
}

describe('simulated PIN entry', () => {
  for (const [name, reader] of Object.entries({ acr83: 'acr83', 'a plain pad': PLAIN_PAD })) {
    it(`builds the manual's 18 examples on ${name}`, async function () {
      const { examples } = sharedJson(this, 'acr83-pin-examples.json');
      expect(examples).to.have.length(18);
      for (const { name, fields, abPINApdu, digits, expected } of examples) {
        const host = await connected(reader, { application: () => '9000' });
        const keys = Object.values(digits).flatMap((pin) => [pin, 'enter']);
        expect(await enter(host, { ...fields, apdu: abPINApdu }, ...keys), name).to.equal('9000');
        expect(host.apdus, name).to.deep.equal([plain(expected)]);
      }
    });
  }

  it('wraps the APDU in bTeoPrologue at TPDU level, and returns the raw block', async () => {
    const host = await connected('acr83-tpdu');
    expect(await enter(host, PIV, '123456', 'enter')).to.equal(block(0x00, '9000'));
    // N(S) is stale this time, so the card does not run the command.
    expect(await enter(host, PIV, '123456', 'enter')).to.equal(block(0x92));
    expect(host.apdus).to.have.length(1);
  });

  it('reports cancel, timeout and differing PINs without touching the card', async () => {
    const host = await connected();
    expect(await enter(host, PIV, '12', 'cancel')).to.equal(0xef);
    expect(await enter(host, PIV, '123456', 'timeout')).to.equal(0xf0);
    const keys = ['123456', 'enter', '1111', 'enter', '2222', 'enter'];
    expect(await enter(host, PIV_CHANGE, ...keys)).to.equal(0x84);
    expect(host.apdus).to.deep.equal([]);
  });

  it('ignores an early Enter and surplus digits, and takes Backspace', async () => {
    const host = await connected();
    await enter(host, PIV, '12', 'enter', '9', 'backspace', '3456789', 'enter');
    expect(host.apdus).to.deep.equal([plain('00200080 08 3132333435363738')]);
  });

  it('validates by length or by timeout where the structure allows', async () => {
    const host = await connected('acr83', { application: () => '9000' });
    const fields = { ...PIV, bEntryValidationCondition: 7 };
    expect(await enter(host, fields, '12345678')).to.equal('9000');
    expect(await enter(host, fields, '1234', 'timeout')).to.equal('9000');
    expect(await enter(host, fields, '123', 'timeout')).to.equal(0xf0);
  });

  it('shows prompts and asterisks, and waits for keys', async () => {
    const host = await connected();
    const waiting = once(host.device, 'keypad');
    const result = enter(host, PIV, '123');
    await waiting;
    expect(host.device.lcd).to.deep.equal(['Enter PIN:      ', '***             ']);
    expect(await isPending(result)).to.equal(true);
    host.device.keypad.press('456', 'enter');
    expect(await result).to.equal('9000');
    expect(host.device.lcd.join('')).to.equal(' '.repeat(32));
  });

  it('times out by itself', async () => {
    expect(await enter(await connected(), { ...PIV, bTimeOut: 1 })).to.equal(0xf0);
  });

  it('ends when the card or the reader goes, leaving no timer', async () => {
    const timers = () => process.getActiveResourcesInfo().filter((r) => r === 'Timeout').length;
    const [first, second, third] = await Promise.all([connected(), connected(), connected()]);
    const before = timers();
    const results = [first, second, third].map((host) => enter(host, PIV));
    expect(await isPending(Promise.race(results))).to.equal(true);
    first.device.remove();
    second.device.unplug();
    await third.device.close();
    expect(timers()).to.be.at.most(before + 1); // Mocha's own may have started since.
    expect(await results[0]).to.equal(0xfe);
    await rejectsCode(results[1], 'READER_REMOVED');
  });

  it('refuses an unknown key without quoting it', async () => {
    const { device } = await connected();
    const error = throwsCode(() => device.keypad.press('12a4'), 'INVALID_ARGUMENT');
    expect(error.message).not.to.contain('12a4');
  });

  const BROKEN = {
    'an undefined PIN type': [{ ...PIV, bmFormatString: 0x83 }, 12],
    'a block larger than Lc': [{ ...PIV, bmPINBlockString: 0x09 }, 13],
    'a length field over the digits': [{ ...PIV, bmPINBlockString: 0x48 }, 14],
    'more digits than fit': [{ ...PIV, wPINMaxExtraDigit: 0x0409 }, 15],
    'a minimum over the maximum': [{ ...PIV, wPINMaxExtraDigit: 0x0504 }, 15],
    'no validation condition': [{ ...PIV, bEntryValidationCondition: 0 }, 17],
    'two prompts for one PIN': [{ ...PIV, bNumberMessage: 2 }, 18],
    'a wrong Lc': [{ ...PIV, apdu: `00200080 09 ${'FF'.repeat(8)}` }, 25],
    'overlapping blocks': [{ ...PIV_CHANGE, bInsertionOffsetOld: 1 }, 16],
    'an undefined bConfirmPIN': [{ ...PIV_CHANGE, bConfirmPIN: 7 }, 19],
  };
  for (const [what, [fields, offset]] of Object.entries(BROKEN)) {
    it(`refuses ${what}`, async () => {
      expect(await enter(await connected(), fields)).to.equal(0xff);
      expect(await enter(await connected(PLAIN_PAD), fields)).to.equal(offset);
    });
  }

  const ONLY_ACR83 = {
    'a variable-length PIN': { ...PIV, bmPINBlockString: 0, apdu: '00200081' },
    'a minimum of 0': { ...PIV, wPINMaxExtraDigit: 0x0008 },
    'a template longer than the block': { ...PIV, apdu: `00200080 09 ${'FF'.repeat(9)}` },
    'another message index': { ...PIV, bMsgIndex: 1 },
    'too few prompts': { ...PIV_CHANGE, bNumberMessage: 2 },
  };
  for (const [what, fields] of Object.entries(ONLY_ACR83)) {
    it(`refuses ${what} only on the ACR83`, async () => {
      expect(await enter(await connected(), fields)).to.equal(0xff);
      expect(await enter(await connected(PLAIN_PAD), fields, 'cancel')).to.equal(0xef);
    });
  }

  it('sets Lc and LEN for variable-length PINs', async () => {
    const host = await connected(model());
    const variable = { bmPINBlockString: 0, bInsertionOffsetNew: 0, bTeoPrologue: [0, 0, 0] };
    const keys = ['123456', 'enter', '9876', 'enter', '9876', 'enter'];
    const reply = await enter(host, { ...PIV_CHANGE, ...variable, apdu: '00240081' }, ...keys);
    expect(reply).to.equal(block(0, '9000'));
    expect(host.apdus).to.deep.equal([`002400810A${hex('1234569876')}`]);
  });

  it('goes by bPINSupport', async () => {
    expect(await enter(await connected(model({ pin: 0 })), PIV)).to.equal(0x00);
    expect(await enter(await connected(model({ pin: 1 })), PIV_CHANGE)).to.equal(10);
  });
});

describe("the simulated ACR83's escapes", () => {
  it('gives a firmware version on either side of 4500h', async () => {
    const version = async (name) => (await connected(name)).escape('04 0000 0000');
    expect(await version('acr83')).to.equal(plain('84 0004 0000 46000000'));
    expect(await version('acr83-tpdu')).to.equal(plain('84 0004 0000 44000000'));
  });

  it('shows 32 characters, but no control codes, with no card too', async () => {
    const host = await connected();
    host.device.remove();
    const text = hex('Hello'.padEnd(16) + '\x1b[2J'.padEnd(16));
    expect(await host.escape(`05 0020 0000 ${text}`)).to.equal('8500000000');
    expect(host.device.lcd).to.deep.equal(['Hello           ', '?[2J            ']);
    expect(await host.escape('05 0001 0000 41')).to.equal('8500000001');
  });

  it('reads keys, and says why it stopped', async () => {
    const host = await connected();
    const read = (conditions, ...keys) => {
      host.device.keypad.press(...keys);
      return host.escape(`06 0006 0000 00 08 04 ${conditions} 00 00`);
    };
    expect(await read('01', '12345678')).to.equal(plain('86 0009 0000 31 3132333435363738'));
    expect(await read('02', 'cancel', '1234', 'enter')).to.equal(plain('86 0005 0000 32 31323334'));
    expect(await read('0E', '7', 'timeout')).to.equal(plain('86 0002 0000 33 37'));
    expect(await read('0E', 'cancel')).to.equal(plain('86 0001 0000 34'));
  });
});
