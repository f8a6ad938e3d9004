/** Protocol and parameters selection: ISO/IEC 7816-3, section 9. */
import { xor } from '../bytes';
import { CcidError } from '../errors';
import { DEFAULT_FI_DI } from './rates';

const PPSS = 0xff;
const HAS_PPS1 = 0x10;

export function encodePps(
  protocol: number,
  fiDi: number,
  withPps1 = fiDi !== DEFAULT_FI_DI,
): Buffer {
  const request = Buffer.from(
    withPps1 ? [PPSS, HAS_PPS1 | protocol, fiDi, 0] : [PPSS, protocol, 0],
  );
  request[request.length - 1] = xor(request);
  return request;
}

/**
 * The Fi/Di in force after the card's response. The card either echoes PPS1 or leaves it out to
 * keep the default rate (9.3); after anything else it has to be reset.
 */
export function agreedFiDi(protocol: number, fiDi: number, response: Buffer): number {
  if (response.equals(encodePps(protocol, fiDi, true))) return fiDi;
  if (response.equals(encodePps(protocol, DEFAULT_FI_DI))) return DEFAULT_FI_DI;
  throw new CcidError(
    'PROTOCOL_ERROR',
    `The card did not confirm the PPS request: it answered '${response.toString('hex')}'`,
  );
}
