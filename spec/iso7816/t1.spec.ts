import { expect } from 'chai';
import fc from 'fast-check';
import { MAX_CARD_REQUESTS, T1 } from '../../lib/iso7816/t1';
import { decodeBlock, encodeBlock } from '../../lib/iso7816/t1-block';
import { bytes, seeded, throwsCode, valueOrCcidError } from '../support/assertions';

const engine = (settings = {}) =>
  new T1({ edc: 'LRC', ifsc: 4, ifsd: 32, maxInf: 254, ...settings });

/** A block from its PCB and INF. A trailing ! damages it, and nothing at all is silence. */
function block(text) {
  if (text === '') return undefined;
  const [pcb, ...inf] = bytes(text.replace('!', ''));
  const body = [0, pcb, inf.length, ...inf];
  return Buffer.from([...body, body.reduce((a, b) => a ^ b) ^ Number(text.endsWith('!'))]);
}

/** Plays exchanges written as `ours > the card's`, and gives the result in hex. */
function play(operation, ...exchanges) {
  let step = operation.next();
  for (const exchange of exchanges) {
    const [ours, theirs] = exchange.split('>').map((side) => side.trim());
    expect(step.value.bytes, exchange).to.deep.equal(
      block(ours).subarray(0, step.value.byPinPad ? 3 : undefined),
    );
    step = operation.next(block(theirs));
  }
  expect(step.done, 'the operation is over').to.equal(true);
  return step.value?.toString('hex');
}

describe('T=1 blocks', () => {
  it('uses the CRC whose check value for "123456789" is 6F91h', () => {
    // The prologue is not ours to choose, so the catalogued check value is reached through a reference.
    const reference = (data) =>
      [...data].reduce((crc, byte) => {
        let x = (crc ^ byte) & 0xff;
        x = (x ^ (x << 4)) & 0xff;
        return (crc >> 8) ^ (x << 8) ^ (x << 3) ^ (x >> 4);
      }, 0xffff);
    expect(reference(Buffer.from('123456789'))).to.equal(0x6f91);
    const framed = encodeBlock({ kind: 'I', ns: 0, more: false, inf: bytes('00a40400') }, 'CRC');
    expect(framed.readUInt16BE(7)).to.equal(reference(framed.subarray(0, 7)));
  });

  it('round-trips, and notices any one flipped bit', () => {
    const blocks = fc.record({
      kind: fc.constant('I'),
      ns: fc.nat(1),
      more: fc.boolean(),
      inf: fc.uint8Array({ maxLength: 254 }).map(Buffer.from),
    });
    fc.assert(
      fc.property(blocks, fc.constantFrom('LRC', 'CRC'), fc.nat(), (given, edc, bit) => {
        const framed = encodeBlock(given, edc);
        expect(decodeBlock(framed, edc)).to.deep.equal({ ...given });
        framed[(bit >> 3) % framed.length] ^= 1 << (bit & 7);
        expect(decodeBlock(framed, edc).kind).to.equal('invalid');
      }),
      seeded(),
    );
  });

  it('refuses what the standard does not define', () => {
    for (const text of ['01', 'a0', '83', '80aa', 'c4', 'c1', 'c100', 'c1ff', 'c3', 'c0aa']) {
      expect(decodeBlock(block(text), 'LRC'), text).to.deep.equal({ kind: 'invalid', error: 2 });
    }
    expect(decodeBlock(bytes('21000021'), 'LRC').kind, 'another NAD').to.equal('invalid');
  });
});

describe('T=1', () => {
  const AA = bytes('aa');

  it('counts blocks on both sides', () => {
    const t1 = engine();
    expect(play(t1.transceive(AA), '00aa > 009000')).to.equal('9000');
    expect(play(t1.transceive(AA), '40aa > 406a82')).to.equal('6a82');
  });

  it('announces IFSD once', () => {
    const t1 = engine({ ifsd: 254 });
    play(t1.transceive(AA), 'c1fe > e1fd', 'c1fe > e1fe', '00aa > 009000');
    play(t1.transceive(AA), '40aa > 409000');
  });

  it('goes on at the default size with a card that ignores S(IFS)', () => {
    play(
      engine({ ifsd: 254 }).transceive(AA),
      'c1fe > ',
      'c1fe > 82',
      'c1fe > ',
      'c0 > e0',
      '00aa > 009000',
    );
  });

  it('chains both ways', () => {
    expect(
      play(
        engine().transceive(bytes('010203040506070809')),
        '2001020304 > 90',
        '6005060708 > 80',
        '0009 > 2011',
        '90 > 6022',
        '80 > 009000',
      ),
    ).to.equal('11229000');
  });

  it('grants WTX, and passes the multiplier on', () => {
    const operation = engine().transceive(AA);
    operation.next();
    expect(operation.next(block('c305')).value).to.deep.include({
      bytes: block('e305'),
      wtx: 5,
      commits: false,
    });
  });

  it("takes the card's new IFSC from the next block on, never for a repeat", () => {
    play(
      engine().transceive(bytes('01020304050607')),
      '2001020304 > c102',
      'e102 > 81',
      '2001020304 > 90',
      '600506 > 80',
      '0007 > 009000',
    );
  });

  it('rules 7.1 and 7.2: asks again for a damaged or missing block', () => {
    expect(play(engine().transceive(AA), '00aa > 0063c2!', '81 > ', '81 > 0063c2')).to.equal(
      '63c2',
    );
  });

  it('sends an I-block again only when the card names it', () => {
    play(engine().transceive(AA), '00aa > 81', '00aa > 91', '82 > 009000');
  });

  it('does not take a repeat of the last answer for the next', () => {
    const t1 = engine();
    play(t1.transceive(AA), '00aa > 009000');
    expect(play(t1.transceive(AA), '40aa > 009000', '92 > 406a82')).to.equal('6a82');
  });

  it('rule 7.4.2: resynchronises after three failures, and does not send the command again', () => {
    const t1 = engine({ ifsd: 254 });
    play(t1.transceive(AA), 'c1fe > e1fe', '00aa > 009000');
    throwsCode(
      () =>
        play(
          t1.transceive(AA),
          '40aa > 409000!',
          '91 > 409000!',
          '91 > 409000!',
          'c0 > ',
          'c0 > e0',
        ),
      'PROTOCOL_ERROR',
    );
    play(t1.transceive(AA), 'c1fe > e1fe', '00aa > 009000');
  });

  it('rule 6.4: gives up after three RESYNCH requests', () => {
    const t1 = engine();
    throwsCode(
      () => play(t1.transceive(AA), '00aa > ', '82 > ', '82 > ', 'c0 > ', 'c0 > ', 'c0 > '),
      'CARD_MUTE',
    );
    play(t1.transceive(AA), 'c0 > e0', '00aa > 009000');
  });

  it('resynchronises first when an operation was dropped', () => {
    const t1 = engine();
    t1.transceive(AA).next();
    play(t1.transceive(AA), 'c0 > e0', '00aa > 009000');
  });

  it("rule 9: confirms the card's ABORT", () => {
    throwsCode(
      () => play(engine().transceive(bytes('0102030405')), '2001020304 > c2', 'e2 > 80', 'c0 > e0'),
      'PROTOCOL_ERROR',
      /aborted/,
    );
  });

  it('aborts a chain that outgrows any APDU', () => {
    const operation = engine().transceive(AA);
    let ns = 0;
    let step = operation.next();
    while (step.value.bytes[1] !== 0xc2)
      step = operation.next(block((ns++ % 2 ? '60' : '20') + 'ab'.repeat(254)));
    expect(ns).to.equal(Math.ceil(65539 / 254));
    operation.next(block('e2'));
    throwsCode(() => operation.next(block('e0')), 'PROTOCOL_ERROR', /longer than any/);
  });

  it('does not grant WTX for ever', () => {
    const operation = engine().transceive(AA);
    let requests = 0;
    for (let step = operation.next(); step.value.bytes[1] !== 0xc0; requests++)
      step = operation.next(block('c301'));
    expect(requests).to.equal(MAX_CARD_REQUESTS + 1);
  });

  describe('with a PIN pad', () => {
    it('recovers the answer like any other', () => {
      expect(
        play(
          engine().transceiveByPinPad(2, 2),
          '000000 > c301',
          'e301 > 2063!',
          '81 > 2063',
          '90 > 40c2',
        ),
      ).to.equal('63c2');
    });

    it('never sends the I-block itself', () => {
      throwsCode(
        () => play(engine().transceiveByPinPad(2, 2), '000000 > 81', 'c0 > e0'),
        'PROTOCOL_ERROR',
        /PIN block again/,
      );
    });

    it('keeps its numbers when the pad sent nothing', () => {
      const t1 = engine();
      play(t1.transceive(AA), '00aa > 009000');
      t1.transceiveByPinPad(2, 2).next();
      t1.withdraw();
      play(t1.transceive(AA), '40aa > 409000');
    });

    it('refuses a command that would need chaining', () => {
      throwsCode(() => engine().transceiveByPinPad(4, 5).next(), 'INVALID_PIN_FORMAT', /IFSC is 4/);
    });
  });

  it('ends with a value or a CcidError whatever comes back', () => {
    const answers = fc.oneof(
      fc.uint8Array().map(Buffer.from),
      fc
        .uint8Array({ minLength: 1, maxLength: 2 })
        .map((b) => block(Buffer.from(b).toString('hex'))),
    );
    fc.assert(
      fc.property(fc.array(answers, { maxLength: 20 }), (script) =>
        valueOrCcidError(() => {
          const operation = engine({ ifsd: 254 }).transceive(Buffer.alloc(9));
          for (let i = 0, step = operation.next(); !step.done; step = operation.next(script[i++]))
            expect(i).to.be.below(40);
        }),
      ),
      seeded(1000),
    );
  });
});
