/** What a caller asks of the PIN pad, turned into a PIN structure. */
import { checkInteger, checkOneOf, checkOptions } from '../arguments';
import { toBuffer } from '../bytes';
import { CcidError } from '../errors';
import {
  checkTemplate,
  type Format,
  FORMAT_NAMES,
  FORMATS,
  type PinFormatName,
  type PinLayout,
  type Purpose,
} from './formats';
import { capacityOf, geometryOf } from './geometry';
import { encodeLayout, LAYOUT_KEYS } from './layout';
import type { PinPad } from './pad';
import {
  type ChangePinFields,
  ConfirmPin,
  entryCount,
  type ModifyStructure,
  NO_PROLOGUE,
  NUMERIC_FIELDS,
  type NumericField,
  type PinOperation,
  type PinStructure,
  sizeOf,
  type VerifyPinFields,
} from './structure';

/** In the order of their bits in bEntryValidationCondition. */
export const PIN_END_CONDITIONS = ['max-length', 'enter', 'timeout'] as const;

/** A PIN and how to ask for it, in plain terms. */
export interface PinOptions {
  /** A known format, or a layout of your own. */
  format: PinFormatName | PinLayout;
  /** Which of the card's PINs: P2 of VERIFY. Needed with a format's name, except `acos3`. */
  reference?: number | undefined;
  /** The exact number of digits, in place of `minLength` and `maxLength`. */
  length?: number | undefined;
  /** Default: the format's, or 4. */
  minLength?: number | undefined;
  /** Default: as many as both the format and the pad allow. */
  maxLength?: number | undefined;
  /** How long the pad waits for the user, 1 to 255. Default: the pad's, 60 on the ACR83. */
  entrySeconds?: number | undefined;
  /** What submits the PIN. Default: the enter key. `timeout` submits whatever has been typed. */
  endOn?: readonly (typeof PIN_END_CONDITIONS)[number][] | undefined;
  /** Whether the pad shows its prompts. Default: true. */
  prompts?: boolean | undefined;
  /** The prompts' language, as a USB language id. Default: 0409h, US English. */
  language?: number | undefined;
}

/** A change of PIN, in plain terms. */
export interface ChangePinOptions extends PinOptions {
  /** Ask for the current PIN, or the unblocking code, first. Default: true, except for `acos3`; a layout has none. */
  current?: boolean | undefined;
  /** Ask for the new PIN twice. Default: true. */
  confirm?: boolean | undefined;
  /** Send RESET RETRY COUNTER in place of CHANGE REFERENCE DATA. */
  unblock?: boolean | undefined;
}

/** A verification: in plain terms, or as raw CCID fields. */
export type VerifyPinRequest = PinOptions | { fields: VerifyPinFields };

/** A change: in plain terms, or as raw CCID fields. */
export type ChangePinRequest = ChangePinOptions | { fields: ChangePinFields };

const CODE = 'INVALID_PIN_FORMAT';
const CALL_KEYS = ['signal', 'timeoutMs'];
const VERIFY_KEYS = [
  'format',
  'reference',
  'length',
  'minLength',
  'maxLength',
  'entrySeconds',
  'endOn',
  'prompts',
  'language',
];
const KEYS = { verify: VERIFY_KEYS, modify: [...VERIFY_KEYS, 'current', 'confirm', 'unblock'] };

/** Pads whose limit is not known have been seen to refuse 16. */
const SAFE_MAX_LENGTH = 15;

export function toStructure(
  operation: PinOperation,
  request: VerifyPinRequest | ChangePinRequest,
  pad: PinPad,
): PinStructure {
  const raw = (request as { fields?: VerifyPinFields | ChangePinFields } | undefined)?.fields;
  const what = `A PIN ${operation === 'verify' ? 'verification' : 'change'}${raw ? ' by fields' : ''}`;
  checkOptions(what, request, [...(raw ? ['fields'] : KEYS[operation]), ...CALL_KEYS], CODE);
  return raw
    ? fromFields(operation, raw)
    : fromOptions(operation, request as ChangePinOptions, pad);
}

/** The bits for a list of conditions, each by its place in `all`. */
export function conditionBits(
  chosen: unknown,
  all: readonly string[],
  code: 'INVALID_ARGUMENT' | typeof CODE,
): number {
  if (!Array.isArray(chosen) || chosen.length === 0)
    throw new CcidError(code, `endOn must list at least one of ${all.join(', ')}`);
  return chosen.reduce<number>(
    (bits, name) => bits | (1 << all.indexOf(checkOneOf('endOn', name, all, code))),
    0,
  );
}

function fromFields(
  operation: PinOperation,
  fields: VerifyPinFields | ChangePinFields,
): PinStructure {
  const names = NUMERIC_FIELDS[operation];
  checkOptions('fields', fields, [...names, 'bTeoPrologue', 'abPINApdu'], CODE);
  const given = fields as unknown as Record<NumericField, number>;
  const numbers = names.map((name) => [
    name,
    checkInteger(name, given[name], 0, 256 ** sizeOf(name) - 1, CODE),
  ]);
  const prologue = Array.from(fields.bTeoPrologue ?? NO_PROLOGUE, (byte) =>
    checkInteger('bTeoPrologue', byte, 0, 0xff, CODE),
  );
  if (prologue.length !== NO_PROLOGUE.length) throw new CcidError(CODE, 'bTeoPrologue has 3 bytes');
  return {
    ...Object.fromEntries(numbers),
    operation,
    bTeoPrologue: Buffer.from(prologue),
    abPINApdu: toBuffer(fields.abPINApdu, 'abPINApdu', CODE),
  } as PinStructure;
}

function fromOptions(
  operation: PinOperation,
  options: ChangePinOptions,
  pad: PinPad,
): PinStructure {
  const flag = (name: 'current' | 'confirm' | 'unblock' | 'prompts', byDefault: boolean): boolean =>
    checkOneOf(name, options[name] ?? byDefault, [true, false], CODE);
  if (
    operation === 'modify' &&
    typeof options.format === 'object' &&
    options.current === undefined
  ) {
    throw new CcidError(
      CODE,
      "With a layout of your own, say with 'current' whether the template has room for the current PIN.",
    );
  }
  const withCurrent = operation === 'modify' && flag('current', options.format !== 'acos3');
  const command = operation === 'verify' ? 'verify' : flag('unblock', false) ? 'unblock' : 'change';
  const format = formatOf(options.format, {
    command,
    withCurrent,
    reference: options.reference,
    length: options.length,
  });

  const { endOn, entrySeconds } = options;
  const modify: ModifyStructure = {
    operation: 'modify',
    ...encodeLayout(format.layout, withCurrent),
    bTimeOut:
      entrySeconds === undefined ? 0 : checkInteger('entrySeconds', entrySeconds, 1, 0xff, CODE),
    wPINMaxExtraDigit: 0,
    bConfirmPIN:
      (withCurrent ? ConfirmPin.current : 0) | (flag('confirm', true) ? ConfirmPin.confirm : 0),
    bEntryValidationCondition: endOn
      ? conditionBits(endOn, PIN_END_CONDITIONS, CODE)
      : (format.validation ?? 0x02),
    bNumberMessage: 0,
    wLangId: checkInteger('language', options.language ?? 0x0409, 0, 0xffff, CODE),
    // The ACR83 takes only these; other pads mean by them "PIN", "new PIN" and "confirm".
    ...(withCurrent || pad.rules === 'acr83'
      ? { bMsgIndex1: 0, bMsgIndex2: 1 }
      : { bMsgIndex1: 1, bMsgIndex2: 2 }),
    bMsgIndex3: 2,
    bTeoPrologue: NO_PROLOGUE,
  };
  if (operation === 'verify' && modify.bInsertionOffsetOld + modify.bInsertionOffsetNew > 0) {
    throw new CcidError(
      CODE,
      'currentOffset and newOffset are for a change; a verification has only position',
    );
  }
  const structure: PinStructure =
    operation === 'modify' ? modify : { ...modify, operation, bMsgIndex: 0 };
  structure.bNumberMessage = flag('prompts', true) ? entryCount(structure) : 0;
  structure.wPINMaxExtraDigit = digitLimits(options, format, structure, pad);
  return structure;
}

function formatOf(format: PinFormatName | PinLayout, purpose: Purpose): Format {
  if (typeof format !== 'object')
    return FORMATS[checkOneOf('format', format, FORMAT_NAMES, CODE)](purpose);
  if (purpose.reference !== undefined || purpose.command === 'unblock') {
    throw new CcidError(
      CODE,
      "With a layout of your own the template decides the command: leave out 'reference' and 'unblock'.",
    );
  }
  checkOptions('A PIN layout', format, LAYOUT_KEYS, CODE);
  checkTemplate(format, purpose);
  return { layout: format };
}

/** Defaults shrink to what the pad can do; what the caller says outright is checked, not changed. */
function digitLimits(
  options: PinOptions,
  format: Format,
  structure: PinStructure,
  pad: PinPad,
): number {
  const { length, minLength, maxLength } = options;
  if (length !== undefined && (minLength ?? maxLength) !== undefined) {
    throw new CcidError(CODE, "Give either 'length', or 'minLength' and 'maxLength'.");
  }
  const geometry = geometryOf(structure);
  const room = Math.min(
    geometry.blockSize > 0 ? capacityOf(geometry) : Infinity,
    geometry.lengthBits > 0 ? 2 ** geometry.lengthBits - 1 : Infinity,
  );
  const preferred = Math.max(pad.defaultMaxLength ?? Infinity, minLength ?? 0);
  const fitting = Math.max(
    1,
    Math.min(format.maxLength ?? room, pad.maxLength ?? SAFE_MAX_LENGTH, preferred),
  );
  const max = checkInteger(
    length === undefined ? 'maxLength' : 'length',
    length ?? maxLength ?? fitting,
    1,
    0xff,
    CODE,
  );
  const fewest = Math.min(max, Math.max(format.minLength ?? 4, pad.minLength ?? 0));
  const min = checkInteger('minLength', length ?? minLength ?? fewest, 0, 0xff, CODE);
  const { minLength: least = 0, maxLength: most = 0xff } = format;
  if (min < least || max > most) {
    const range = format.maxLength ? `${least} to ${most}` : `at least ${least}`;
    throw new CcidError(
      CODE,
      `In this format every PIN of the command has ${range} digits, so ${min === max ? min : `${min} to ${max}`} would only spend a try.`,
    );
  }
  return (min << 8) | max;
}
