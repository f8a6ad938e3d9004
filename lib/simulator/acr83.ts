/** The ACS ACR83 PINeasy, after its reference manual and the behaviour of the vendor's driver. */
import { Parser } from 'binary-parser';
import { EMPTY } from '../bytes';
import { SlotError } from '../ccid/slot-errors';
import { fail, type Job, Offset } from './core/job';
import type { Firmware } from './core/slot';
import type { ReaderModel } from './model';
import { LCD_LENGTH, type Pad } from './pad/keypad';
import { enterPin } from './pad/pin-entry';
import { suitsAcr83 } from './pad/rules';
import { parsePinStructure } from './pad/structure';

/** Offsets 19 to 35 and 48 to 52 are those of its sibling, the APG8201. */
const ACR83: ReaderModel = {
  descriptor: `
    36 21 00 01 00 07 03 00 00 00 A0 0F 00 00 A0 0F 00 00
    00 00 2A 00 00 24 40 05 00 00 FE 00 00 00 00 00 00 00
    00 00 00 00 30 00 01 00 0F 01 00 00 00 00 00 00 03 01`,
  vendorId: 0x072f,
  productId: 0x90d2,
  manufacturer: 'ACS',
  product: 'ACR83U',
  interfaceClass: 0x00,
};

/** From firmware 4500h on it takes whole APDUs, although its descriptor still says TPDU. */
export const ACR83_MODELS = {
  acr83: { model: { ...ACR83, level: 'short-apdu' }, version: 0x4600 },
  'acr83-tpdu': { model: ACR83, version: 0x4400 },
} satisfies Record<string, { model: ReaderModel; version: number }>;

const EscapeCode = { firmware: 0x04, display: 0x05, readKey: 0x06 } as const;
const Status = { ok: 0, badParameter: 1 } as const;
const REASONS = { full: '1', enter: '2', timeout: '3', cancel: '4' } as const;
const ESCAPE_HEADER_LENGTH = 5;

/** The ACR83 answers any fault in a PIN structure with the code that CCID gives to an abort. */
const BAD_STRUCTURE = SlotError.CMD_ABORTED;

const escapeLayout = new Parser()
  .uint8('code')
  .uint16be('length')
  .seek(2)
  .buffer('data', { readUntil: 'eof' });

const readKeyLayout = new Parser()
  .uint8('seconds')
  .uint8('max')
  .uint8('min')
  .uint8('endings')
  .uint8('echoAt')
  .uint8('masked');

type ReadKey = Record<'seconds' | 'max' | 'min' | 'endings' | 'echoAt' | 'masked', number>;

/** The reply's data, or undefined for a bad parameter. */
async function readKey(pad: Pad, data: Buffer, job: Job): Promise<Buffer | undefined> {
  if (data.length !== readKeyLayout.sizeOf()) return undefined;
  const { echoAt, masked, ...rules } = readKeyLayout.parse(data) as ReadKey;
  const { min, max } = rules;
  if (max === 0 || max > LCD_LENGTH || min > max || echoAt >= LCD_LENGTH || masked > 1) {
    return undefined;
  }
  const before = pad.text;
  const screen = (typed: string): string =>
    before.slice(0, echoAt) +
    (masked ? '*'.repeat(typed.length) : typed) +
    before.slice(echoAt + typed.length);
  const { digits, ending } = await pad.collect({ ...rules, screen }, job);
  return Buffer.from(REASONS[ending] + digits, 'latin1');
}

function display(pad: Pad, data: Buffer): Buffer | undefined {
  if (data.length !== LCD_LENGTH) return undefined;
  pad.show(data.toString('latin1'));
  return EMPTY;
}

export function acr83Firmware(pad: Pad, version: number): Firmware {
  function run(
    code: number,
    data: Buffer,
    job: Job,
  ): Promise<Buffer | undefined> | Buffer | undefined {
    switch (code) {
      case EscapeCode.firmware:
        // Four bytes make the reply that every release of the vendor's driver reads alike.
        return Buffer.of(version >> 8, version & 0xff, 0, 0);
      case EscapeCode.display:
        return display(pad, data);
      case EscapeCode.readKey:
        return readKey(pad, data, job);
      default:
        return fail(SlotError.CMD_NOT_SUPPORTED);
    }
  }

  return {
    async escape(abData, job) {
      if (abData.length < ESCAPE_HEADER_LENGTH) fail(Offset.dwLength);
      const request = escapeLayout.parse(abData) as { code: number; length: number; data: Buffer };
      const { code, length, data } = request;
      const answer = length === data.length ? await run(code, data, job) : undefined;
      const status = answer ? Status.ok : Status.badParameter;
      return Buffer.of(code | 0x80, 0, answer?.length ?? 0, 0, status, ...(answer ?? []));
    },

    secure(abData, job) {
      const structure = parsePinStructure(abData);
      return structure && suitsAcr83(structure)
        ? enterPin(pad, structure, job)
        : fail(BAD_STRUCTURE);
    },
  };
}
