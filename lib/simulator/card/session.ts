/** A card between one reset and the next: its protocol, its rate and their state. */
import { hasCode } from '../../errors';
import { type Atr, parseAtr, parseCardAtr } from '../../iso7816/atr';
import { DEFAULT_FI_DI } from '../../iso7816/rates';
import type { Chance } from '../faults';
import { type Pps, withinTa1 } from './pps';
import { CardT0 } from './t0';
import { CardT1 } from './t1';

/** The application, after its answer has been checked. A T=0 TPDU with data cannot carry Le. */
export type Run = (apdu: Buffer, leUnknown?: boolean) => Promise<Buffer>;

/** A card may send a broken ATR, to test the host. If more than TCK is wrong, it behaves as the plainest T=0 card. */
export function readAtr(bytes: Buffer): Atr {
  try {
    return parseCardAtr(bytes);
  } catch (error) {
    if (hasCode(error, 'INVALID_ATR')) return parseAtr('3B00');
    throw error;
  }
}

export class CardSession {
  /** The ATR as it was sent. */
  readonly atrBytes: Buffer;
  readonly atr: Atr;
  /** Undefined after a failed PPS, when the card waits for a reset. */
  protocol?: number;
  fiDi: number;

  readonly #run: Run;
  readonly #t0: CardT0;
  readonly #t1: CardT1;
  #negotiable: boolean;

  constructor(atrBytes: Buffer, run: Run) {
    const atr = readAtr(atrBytes);
    const specific = atr.specificMode;
    this.atrBytes = atrBytes;
    this.atr = atr;
    this.protocol = specific?.protocol ?? atr.protocols[0];
    this.fiDi = specific && !specific.implicit ? atr.fiDi : DEFAULT_FI_DI;
    this.#negotiable = !specific;
    this.#run = run;
    this.#t0 = new CardT0(run);
    this.#t1 = new CardT1(atr.IFSC, atr.edc, run);
  }

  /** PPS is possible only in negotiable mode, and only as the first exchange. */
  get negotiable(): boolean {
    return this.#negotiable;
  }

  /** The PPS response, or undefined for silence. */
  negotiate({ protocol, fiDi }: Pps, chance: Chance): Pps | undefined {
    if (!this.#negotiable) return undefined;
    this.#negotiable = false;
    const agrees = this.atr.protocols.includes(protocol) && !chance('refuse-pps');
    this.protocol = agrees ? protocol : undefined;
    if (!agrees) return undefined;
    if (fiDi === undefined || !withinTa1(fiDi, this.atr.fiDi)) return { protocol };
    this.fiDi = fiDi;
    return { protocol, fiDi };
  }

  /** A T=0 command or a T=1 block. */
  receiveTpdu(tpdu: Buffer, chance: Chance): Promise<Buffer | undefined> {
    this.#negotiable = false;
    if (this.protocol === 1) return this.#t1.receive(tpdu, chance);
    return this.#t0.receive(tpdu, true);
  }

  /** A whole APDU. For an extended one the reader sees to T=0's ENVELOPE and GET RESPONSE. */
  receiveApdu(apdu: Buffer, extended: boolean): Promise<Buffer | undefined> {
    this.#negotiable = false;
    const direct = this.protocol === 1 || extended;
    return direct ? this.#run(apdu) : this.#t0.receive(apdu, false);
  }
}
