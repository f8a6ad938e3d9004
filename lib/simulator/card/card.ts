/** A simulated card: an ATR and an application, with the protocols between them. */
import { EventEmitter } from 'node:events';
import { checkInteger, checkOneOf, checkOptions } from '../../arguments';
import { type Bytes, toBuffer } from '../../bytes';
import { CcidError } from '../../errors';
import { MAX_RESPONSE_LENGTH } from '../../iso7816/apdu';
import { type Protocol, type Voltage, VOLTAGES } from '../../iso7816/atr';
import { DefaultApplication } from './application';
import { CardSession, readAtr } from './session';

/** What {@link simulateCard} takes. */
export interface SimulatedCardOptions {
  /** Picks a default ATR that offers this protocol alone. T=1 unless given. */
  protocol?: Protocol | undefined;
  /** The ATR, which decides protocols, rate, IFSC, checksum and specific mode. It may be invalid. */
  atr?: Bytes | undefined;
  /** The ATR after a warm reset, where it differs. */
  warmAtr?: Bytes | undefined;
  /** Answers a command with data and status word. What it throws reaches the driver's caller. */
  application?: ((apdu: Buffer) => Bytes | Promise<Bytes>) | undefined;
  /** The card is mute at any other voltage. By default those that the ATR names, or all three. */
  voltages?: Voltage[] | undefined;
  /** The default application's PIN, of 1 to 16 digits: `123456` unless given. */
  pin?: string | undefined;
  /** How many wrong PINs block the default application: 3 unless given. */
  tries?: number | undefined;
}

/** The events of a {@link SimulatedCard}. */
export interface SimulatedCardEvents {
  /** The application is about to run this command, which is whole and not masked. */
  apdu: [apdu: Buffer];
  /** The card has been powered on or reset. */
  reset: [kind: 'cold' | 'warm'];
}

/** @internal */
export interface CardParts {
  atr: (warm: boolean) => Buffer;
  application: (apdu: Buffer, leUnknown: boolean) => Bytes | Promise<Bytes>;
  voltages?: readonly Voltage[];
}

/** A card to put in a simulated reader. It keeps its data and PIN when it is taken out. */
export class SimulatedCard extends EventEmitter<SimulatedCardEvents> {
  readonly #parts: CardParts;

  /** @internal */
  constructor(parts: CardParts) {
    super();
    this.#parts = parts;
  }

  /** @internal */
  worksAt(voltage: Voltage): boolean {
    return this.#parts.voltages?.includes(voltage) ?? true;
  }

  /** @internal */
  reset(warm: boolean): CardSession {
    const session = new CardSession(this.#parts.atr(warm), (apdu, le) => this.#run(apdu, le));
    this.emit('reset', warm ? 'warm' : 'cold');
    return session;
  }

  async #run(apdu: Buffer, leUnknown = false): Promise<Buffer> {
    if (this.listenerCount('apdu') > 0) this.emit('apdu', Buffer.from(apdu));
    const answer = await this.#parts.application(Buffer.from(apdu), leUnknown);
    const response = toBuffer(answer, "A simulated card's answer");
    const what = "The length of a simulated card's answer, status word included,";
    checkInteger(what, response.length, 2, MAX_RESPONSE_LENGTH);
    return response;
  }
}

/** TA1 is 96h, 250,000 bit/s at 4 MHz. The historical bytes spell "usb-ccid". */
const DEFAULT_ATRS: Record<Protocol, string> = {
  'T=0': '3B 18 96 7573622D63636964',
  'T=1': '3B 98 96 81 31 FE 45 7573622D63636964 41',
};
const OPTIONS = ['protocol', 'atr', 'warmAtr', 'application', 'voltages', 'pin', 'tries'];

function refuse(message: string): never {
  throw new CcidError('INVALID_ARGUMENT', message);
}

function checkVoltages(voltages: unknown): Voltage[] {
  if (!Array.isArray(voltages)) refuse('voltages must be an array, such as [3, 1.8]');
  return voltages.map((voltage) => checkOneOf('A voltage', voltage, VOLTAGES));
}

/** Makes a card: by default a T=1 card with a file, a PIN and a random number generator. */
export function simulateCard(options: SimulatedCardOptions = {}): SimulatedCard {
  checkOptions('simulateCard', options, OPTIONS);
  const { application, pin, tries } = options;
  const protocol = checkOneOf<Protocol>('protocol', options.protocol ?? 'T=1', ['T=0', 'T=1']);
  const cold = toBuffer(options.atr ?? DEFAULT_ATRS[protocol], 'atr');
  const warm = toBuffer(options.warmAtr ?? cold, 'warmAtr');
  const stated = readAtr(cold);
  if (options.protocol && !stated.protocols.includes(protocol === 'T=0' ? 0 : 1)) {
    refuse(`The ATR does not offer ${protocol}; leave protocol out, since the ATR decides it`);
  }
  const classes = stated.voltages?.length ? stated.voltages : VOLTAGES;
  const parts = {
    atr: (isWarm: boolean) => (isWarm ? warm : cold),
    voltages: checkVoltages(options.voltages ?? classes),
  };

  if (application === undefined) {
    const builtIn = new DefaultApplication(pin, tries);
    return new SimulatedCard({
      ...parts,
      atr: (isWarm) => {
        builtIn.reset();
        return parts.atr(isWarm);
      },
      application: (apdu, leUnknown) => builtIn.process(apdu, leUnknown),
    });
  }
  if (typeof application !== 'function') refuse('application must be a function');
  if (pin !== undefined || tries !== undefined) {
    refuse('pin and tries belong to the default application; leave them out, or application');
  }
  return new SimulatedCard({ ...parts, application: (apdu) => application(apdu) });
}
