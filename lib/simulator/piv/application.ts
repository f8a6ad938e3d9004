/** The commands of the PIV card application that a user needs: NIST SP 800-73-4, part 2. */
import type { KeyObject } from 'node:crypto';
import { EMPTY } from '../../bytes';
import { type Apdu, decodeApdu, GET_RESPONSE } from '../../iso7816/apdu';
import { answer, Sw } from '../card/iso7816-4';
import { agree, algorithmOf, operate } from './keys';
import type { Pins } from './pins';
import { readTlvs, tlv } from './tlv';

export interface Credential {
  key: KeyObject;
  /** In DER. */
  certificate: Buffer;
}

/** By key reference: the tag of the certificate's data object, and what the key takes to be used. */
export const SLOTS = {
  '9A': { tag: '5fc105', needs: 'PIN' },
  '9C': { tag: '5fc10a', needs: 'PIN each time' },
  '9D': { tag: '5fc10b', needs: 'PIN' },
  '9E': { tag: '5fc101', needs: 'nothing' },
} as const;

export type SlotName = keyof typeof SLOTS;

const [RID, PIX] = ['a000000308', '000010000100'];
const PROPERTIES = tlv(0x61, tlv(0x4f, PIX), tlv(0x79, tlv(0x4f, RID)));

const Ins = {
  VERIFY: 0x20,
  CHANGE_REFERENCE_DATA: 0x24,
  RESET_RETRY_COUNTER: 0x2c,
  GENERAL_AUTHENTICATE: 0x87,
  SELECT: 0xa4,
  GET_DATA: 0xcb,
} as const;
const Tag = {
  data: 0x53,
  list: 0x5c,
  template: 0x7c,
  challenge: 0x81,
  response: 0x82,
  point: 0x85,
};

const CHAINED = 0x10;
const MAX_CHAIN_LENGTH = 4096;
const MAX_SHORT_NE = 256;

/** The FASC-N has agency code 9999, which marks a card from outside the US government. */
const CHUID = tlv(
  Tag.data,
  tlv(0x30, 'd4e739da739ced39ce739d836858210842108421c84210c3eb'),
  tlv(0x34, Buffer.from('usb-ccid PIV sim')),
  tlv(0x35, Buffer.from('99991231')),
  tlv(0x3e),
  tlv(0xfe),
);

/** Its PIN usage policy says that there is only the application's own PIN. */
const DISCOVERY = tlv(0x7e, tlv(0x4f, RID + PIX), '5f2f024000');

const OBJECTS: Record<string, Buffer | undefined> = { '5fc102': CHUID, '7e': DISCOVERY };

/** A status word, or the data of a success. */
type Outcome = number | Buffer;

export class PivApplication {
  readonly #pins: Pins;
  readonly #credentialOf: (slot: SlotName) => Credential;
  /** The parts so far of a chained command, and what is still to be fetched of a response. */
  #chain: Apdu[] = [];
  #unsent = EMPTY;

  constructor(pins: Pins, credentialOf: (slot: SlotName) => Credential) {
    this.#pins = pins;
    this.#credentialOf = credentialOf;
  }

  reset(): void {
    this.#pins.logOut();
    [this.#chain, this.#unsent] = [[], EMPTY];
  }

  process(command: Buffer): Buffer {
    const [chain, unsent] = [this.#chain, this.#unsent];
    [this.#chain, this.#unsent] = [[], EMPTY];
    const apdu = decodeApdu(command);
    if (typeof apdu === 'string') return answer(Sw.wrongLength);
    if ((apdu.cla & ~CHAINED) !== 0) return answer(Sw.unknownClass);
    if (apdu.ins === GET_RESPONSE)
      return this.#respond(unsent.length > 0 ? unsent : Sw.notNow, apdu);

    // Any other command ends a chain.
    const header = ({ bytes }: Apdu): string => bytes.toString('hex', 1, 4);
    const parts = [...chain.filter((part) => header(part) === header(apdu)), apdu];
    const data = Buffer.concat(parts.map((part) => part.data));
    if (data.length > MAX_CHAIN_LENGTH) return answer(Sw.wrongLength);
    if (apdu.cla !== CHAINED) return this.#respond(this.#run({ ...apdu, data }), apdu);
    if (apdu.ins !== Ins.GENERAL_AUTHENTICATE) return answer(Sw.chainingUnsupported);
    this.#chain = parts;
    return answer(Sw.ok);
  }

  /** As real cards do, it gives data even if the command has no Le. */
  #respond(outcome: Outcome, { ne }: Apdu): Buffer {
    if (typeof outcome === 'number') return answer(outcome);
    const length = ne || MAX_SHORT_NE;
    const { length: more } = (this.#unsent = outcome.subarray(length));
    const sw = more === 0 ? Sw.ok : Sw.moreData | (more < MAX_SHORT_NE ? more : 0);
    return answer(sw, outcome.subarray(0, length));
  }

  #run(apdu: Apdu): Outcome {
    const pins = this.#pins;
    const { isFresh } = pins;
    pins.isFresh = false;
    switch (apdu.ins) {
      case Ins.SELECT:
        return select(apdu);
      case Ins.GET_DATA:
        return this.#getData(apdu);
      case Ins.VERIFY:
        return pins.verify(apdu);
      case Ins.CHANGE_REFERENCE_DATA:
        return pins.changeReferenceData(apdu);
      case Ins.RESET_RETRY_COUNTER:
        return pins.resetRetryCounter(apdu);
      case Ins.GENERAL_AUTHENTICATE:
        return this.#authenticate(apdu, isFresh);
      default:
        return Sw.unknownInstruction;
    }
  }

  #getData({ p1, p2, data }: Apdu): Outcome {
    if (p1 !== 0x3f || p2 !== 0xff) return Sw.wrongParameters;
    const tag = readTlvs(data)?.get(Tag.list)?.toString('hex');
    if (tag === undefined) return Sw.wrongData;
    const slot = slotNames().find((name) => SLOTS[name].tag === tag);
    if (!slot) return OBJECTS[tag] ?? Sw.notFound;
    // After the certificate: that it is not compressed, and an empty error detection code.
    return tlv(
      Tag.data,
      tlv(0x70, this.#credentialOf(slot).certificate),
      tlv(0x71, '00'),
      tlv(0xfe),
    );
  }

  #authenticate({ p1, p2, data }: Apdu, isFresh: boolean): Outcome {
    const slot = slotNames().find((name) => parseInt(name, 16) === p2);
    if (!slot) return Sw.wrongParameters;
    const { key } = this.#credentialOf(slot);
    if (p1 !== algorithmOf(key)) return Sw.wrongParameters;
    const isAllowed = { PIN: this.#pins.isVerified, 'PIN each time': isFresh, nothing: true };
    if (!isAllowed[SLOTS[slot].needs]) return Sw.notVerified;

    const fields = readTlvs(readTlvs(data)?.get(Tag.template));
    if (fields?.get(Tag.response)?.length !== 0) return Sw.wrongData;
    const [challenge, point] = [fields.get(Tag.challenge), fields.get(Tag.point)];
    const agrees = point !== undefined && key.asymmetricKeyType === 'ec';
    const result = agrees ? agree(key, point) : challenge && operate(key, challenge);
    return result ? tlv(Tag.template, tlv(Tag.response, result)) : Sw.wrongData;
  }
}

export function slotNames(): SlotName[] {
  return Object.keys(SLOTS) as SlotName[];
}

/** The name may be cut short, down to its provider's part. */
function select({ p1, data }: Apdu): Outcome {
  const name = data.toString('hex');
  const isOurs = p1 === 0x04 && name.length >= RID.length && (RID + PIX).startsWith(name);
  return isOurs ? PROPERTIES : Sw.notFound;
}
