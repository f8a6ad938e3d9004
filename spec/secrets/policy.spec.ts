import { expect } from 'chai';
import fc from 'fast-check';
import { SecretsPolicy } from '../../lib/secrets/policy';
import { decoded } from '../capture/support';
import { bytes, seeded } from '../support/assertions';
import { sharedFile } from '../support/shared';

describe('the policy for secrets', () => {
  const policy = new SecretsPolicy();

  for (const [name, command] of Object.entries({
    SELECT: '00a4040005a000000308',
    'a question for the tries left': '0020008000',
    'a signature': '002a9e9a03010203',
    'ACTIVATE FILE': '00440000023f00',
    "an OpenPGP cardholder's name": '00da005b03414243',
    'UPDATE BINARY of 23 bytes': `00d6000017${'20'.repeat(23)}`,
    "a tag's text": 'ffd6000410' + Buffer.from('to be or not to ').toString('hex'),
    'a MIFARE read in InDataExchange': 'ff00000005d440013004',
    'a SELECT in InDataExchange': 'ff0000000ad4400100a40000023f00',
    'a SELECT in a block': 'ff0000000ad4420200a40000023f00',
    "an ACR122U's LED": 'ff00400f0400000000',
  })) {
    it(`leaves ${name} open`, () => {
      expect(policy.ofCommand(bytes(command)).from).to.equal(Infinity);
      expect(policy.ofEscape(bytes(command)).from).to.equal(Infinity);
    });
  }

  it("leaves a real ACR122U's FeliCa traffic open", async function () {
    const entries = await decoded(sharedFile(this, 'captures/acr122u-felica-usbmon64.pcapng'));
    expect(entries.filter(({ apdu }) => apdu?.includes('d442'))).to.have.length.above(0);
    expect(JSON.stringify(entries)).not.to.include('**');
  });

  it('keeps the headers of a wrapper and of the command in it', () =>
    expect(policy.ofCommand(bytes('ff0000000c d44001 0020008004 31323334')).from).to.equal(13));

  it('takes what cannot be parsed for secret', () => {
    expect(policy.ofCommand(bytes('00d60000 05 0102')).from).to.equal(4);
    expect(policy.ofCommand(bytes('ffc20001 04 95090102')).from).to.equal(5);
    expect(policy.ofEscape(bytes('1a 000004 31323334 ff')).from).to.equal(1);
  });

  it('has an answer for any bytes in any wrapper', () => {
    const starts = ['ff000000', 'ffc20001', 'fffe0000', '00c20000', '00c30000', 'e0000024'];
    const wrapped = fc
      .tuple(
        fc.uint8Array({ maxLength: 40 }),
        fc.array(fc.constantFrom(...starts), { maxLength: 6 }),
      )
      .map(([data, wrappers]) =>
        wrappers.reduce(
          (inner, start) => Buffer.concat([bytes(start), Buffer.of(inner.length), inner]),
          Buffer.from(data),
        ),
      );
    fc.assert(
      fc.property(wrapped, (command) => {
        for (const { from } of [policy.ofCommand(command), policy.ofEscape(command)])
          expect(from === Infinity || (from >= 1 && from <= command.length)).to.equal(true);
      }),
      seeded(2000),
    );
  });
});
