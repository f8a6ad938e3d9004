/** The messages between libpcsclite and pcscd, in protocol versions 4.4 to 4.6. */
import { endianness } from 'node:os';
import type { Parser } from 'binary-parser';
import { frequentLayout } from '../../layout';

export const MAJOR_VERSION = 4;
export const Minor = { oldest: 4, withStateArray: 6, newest: 6 } as const;

export const NAME_LENGTH = 128;
export const ATTRIBUTE_LENGTH = 264;
/** The longest command or answer. */
export const MAX_BUFFER_LENGTH = 65_548;
/** How many state records a client gets before version 4.6. */
export const FIXED_RECORDS = 16;

/** The fields that are bytes, with their lengths. Every other is 32 bits in the host's byte order. */
const BYTE_FIELDS = { readerName: NAME_LENGTH, attribute: ATTRIBUTE_LENGTH, atr: 36 };

type Fields<Name extends string> = {
  [N in Name]: N extends keyof typeof BYTE_FIELDS ? Buffer : number;
};

const IS_LITTLE_ENDIAN = endianness() === 'LE';

/** A C structure with no padding. */
export class Structure<Name extends string> {
  readonly size: number;
  readonly #names: readonly Name[];
  readonly #parser: Parser = frequentLayout();

  constructor(...names: Name[]) {
    this.#names = names;
    for (const name of names) {
      const length = lengthOf(name);
      if (length) this.#parser.buffer(name, { length, clone: true });
      else this.#parser[IS_LITTLE_ENDIAN ? 'uint32le' : 'uint32be'](name);
    }
    this.size = names.reduce((sum, name) => sum + (lengthOf(name) ?? 4), 0);
  }

  parse(bytes: Buffer): Fields<Name> {
    return this.#parser.parse(bytes) as Fields<Name>;
  }

  /** Fields of bytes are padded with zeros. `data` follows the structure. */
  encode(fields: Fields<Name>, data?: Buffer): Buffer {
    const bytes = Buffer.allocUnsafe(this.size + (data?.length ?? 0)).fill(0);
    let offset = 0;
    for (const name of this.#names) {
      const value: Buffer | number = fields[name];
      const length = lengthOf(name) ?? 4;
      if (typeof value !== 'number') value.copy(bytes, offset, 0, length);
      else if (IS_LITTLE_ENDIAN) bytes.writeUInt32LE(value >>> 0, offset);
      else bytes.writeUInt32BE(value >>> 0, offset);
      offset += length;
    }
    if (data) bytes.set(data, offset);
    return bytes;
  }
}

function lengthOf(name: string): number | undefined {
  return (BYTE_FIELDS as Partial<Record<string, number>>)[name];
}

export const HEADER = new Structure('size', 'command');

const NONE = new Structure();
const ON_CARD = new Structure('card', 'rv');
const DISPOSAL = new Structure('card', 'disposition', 'rv');
const ON_CONTEXT = new Structure('context', 'rv');
const ATTRIBUTE = new Structure('card', 'id', 'attribute', 'length', 'rv');

/** Each request's number and structure. The reply is the same structure filled in, if there is one. */
export const REQUESTS = {
  establishContext: [0x01, new Structure('scope', 'context', 'rv')],
  releaseContext: [0x02, ON_CONTEXT],
  connect: [
    0x04,
    new Structure('context', 'readerName', 'shareMode', 'protocols', 'card', 'protocol', 'rv'),
  ],
  reconnect: [
    0x05,
    new Structure('card', 'shareMode', 'protocols', 'initialization', 'protocol', 'rv'),
  ],
  disconnect: [0x06, DISPOSAL],
  beginTransaction: [0x07, ON_CARD],
  endTransaction: [0x08, DISPOSAL],
  transmit: [
    0x09,
    new Structure(
      'card',
      'protocol',
      'pciLength',
      'sendLength',
      'receiveProtocol',
      'receivePciLength',
      'receiveLength',
      'rv',
    ),
  ],
  control: [0x0a, new Structure('card', 'code', 'sendLength', 'capacity', 'receiveLength', 'rv')],
  status: [0x0b, ON_CARD],
  cancel: [0x0d, ON_CONTEXT],
  getAttrib: [0x0f, ATTRIBUTE],
  setAttrib: [0x10, ATTRIBUTE],
  version: [0x11, new Structure('major', 'minor', 'rv')],
  readerStates: [0x12, NONE],
  waitForChange: [0x13, NONE],
  stopWaiting: [0x14, NONE],
  readerEvents: [0x15, NONE],
  stateArraySize: [0x16, NONE],
  stateArray: [0x17, NONE],
} as const;

export type RequestName = keyof typeof REQUESTS;
export type FieldsOf<N extends RequestName> = ReturnType<(typeof REQUESTS)[N][1]['parse']>;

/** `data` is the command of a transmit or control. */
export type Request<N extends RequestName = RequestName> = {
  [Name in N]: { name: Name; fields: FieldsOf<Name>; data: Buffer };
}[N];

/** The end of a wait, in which the count is 0, and the reply to `readerEvents`. */
export const COUNT_AND_RESULT = new Structure('count', 'rv');
export const COUNT = new Structure('count');

export const STATE_RECORD = new Structure(
  'readerName',
  'eventCounter',
  'state',
  'sharing',
  'atr',
  'atrLength',
  'protocol',
);

/** The bits of a record's state. */
export const State = {
  absent: 0x02,
  present: 0x04,
  mute: 0x08,
  powered: 0x10,
  negotiable: 0x20,
} as const;
