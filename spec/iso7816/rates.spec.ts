import { expect } from 'chai';
import { parseAtr } from '../../lib/iso7816/atr';
import { agreedFiDi, encodePps } from '../../lib/iso7816/pps';
import { bitRate, fastestFiDi } from '../../lib/iso7816/rates';
import { t0TimeoutMs, t1TimeoutMs } from '../../lib/iso7816/timing';
import { bytes, throwsCode } from '../support/assertions';

describe('rates, PPS and timeouts', () => {
  it('works out bit rates', () => {
    expect([0x11, 0x18, 0x96, 0x70].map((fiDi) => Math.round(bitRate(fiDi, 4000)))).to.deep.equal([
      10753, 129032, 250000, 10753,
    ]);
  });

  it('steps D down until the reader can follow', () => {
    const upTo = (max) => (fiDi) => bitRate(fiDi, 4000) <= max;
    expect(fastestFiDi(0x97, upTo(344100))).to.equal(0x96);
    expect(fastestFiDi(0x18, upTo(115200))).to.equal(0x14);
    expect(fastestFiDi(0x96, upTo(10752))).to.equal(0x11);
    expect(fastestFiDi(0x91, upTo(344100)), 'slower than the default').to.equal(0x11);
    expect(fastestFiDi(0x7f, upTo(344100)), 'reserved').to.equal(0x11);
  });

  it('leaves PPS1 out for a change of protocol alone', () => {
    expect(encodePps(1, 0x18)).to.deep.equal(bytes('ff1118f6'));
    expect(encodePps(1, 0x11)).to.deep.equal(bytes('ff01fe'));
  });

  it('takes an echo, or a response without PPS1, and nothing else', () => {
    expect(agreedFiDi(1, 0x18, bytes('ff1118f6'))).to.equal(0x18);
    expect(agreedFiDi(1, 0x18, bytes('ff01fe'))).to.equal(0x11);
    for (const response of ['', 'ff1118f7', 'ff1018f7', 'ff1113fd', 'ff00ff']) {
      throwsCode(() => agreedFiDi(1, 0x18, bytes(response)), 'PROTOCOL_ERROR');
    }
  });

  it('derives timeouts from the ATR', () => {
    // A public libccid log has 2282 ms for this card, counting 260 characters where we count 261.
    expect(
      t1TimeoutMs(parseAtr('3bfa1800008131fe454a546178436f72655631b2'), 0x18, 4800),
    ).to.be.within(2282, 2286);
    expect(t0TimeoutMs(parseAtr('3b00'), 0x11, 4000)).to.be.within(232_000, 235_000);
    expect(t0TimeoutMs(parseAtr('3b804014'), 0x11, 4000)).to.be.within(464_000, 469_000);
  });
});
