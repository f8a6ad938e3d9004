/** What an ATR's historical bytes say: ISO/IEC 7816-4, section 12.1.1, and PC/SC part 3 for storage cards. */
import { describeStatusWord } from '../../lib/index';
import { hex } from './output';

export interface Finding {
  name: string;
  /** In hex. */
  value: string;
  meaning?: string;
}

const Category = { statusAtEnd: 0x00, directory: 0x10, objects: 0x80 } as const;
const STATUS_LENGTH = 3;

/** Tag 4F with PC/SC's own provider number, which is not compact-TLV. */
const STORAGE_CARD = /^804f0ca000000306(..)(....)/;

const STANDARDS: Record<string, string | undefined> = {
  '03': 'ISO 14443 A, part 3',
  '07': 'ISO 14443 B, part 3',
  '0b': 'ISO 15693, part 3',
  '11': 'FeliCa',
};
const STORAGE_CARDS: Record<string, string | undefined> = {
  '0001': 'MIFARE Classic 1K',
  '0002': 'MIFARE Classic 4K',
  '0003': 'MIFARE Ultralight',
  '0026': 'MIFARE Mini',
  '003a': 'MIFARE Ultralight C',
  '003b': 'FeliCa',
};

/** By tag: the name, and what a value means. */
const OBJECTS: Record<number, [string, ((value: Buffer) => string)?] | undefined> = {
  0x1: ['Country code'],
  0x2: ['Issuer number'],
  0x3: ['Card services', services],
  0x4: ['Initial access data'],
  0x5: ["Issuer's data", asText],
  0x6: ['Pre-issuing data', asText],
  0x7: ['Capabilities', capabilities],
  0x8: ['Status', status],
  0xf: ['Application'],
};

/** Nothing if their format is the card maker's own, or they do not keep to the one that they claim. */
export function decodeHistoricalBytes(bytes: Buffer): Finding[] {
  const [, standard, card] = STORAGE_CARD.exec(bytes.toString('hex')) ?? [];
  if (standard && card)
    return [
      { name: 'Standard', value: standard, meaning: STANDARDS[standard] },
      { name: 'Storage card', value: card, meaning: STORAGE_CARDS[card] },
    ];
  const [category] = bytes;
  if (category === Category.directory && bytes.length === 2)
    return [{ name: 'DIR data reference', value: bytes.toString('hex', 1) }];
  if (category === Category.objects) return objectsIn(bytes.subarray(1)) ?? [];
  if (category !== Category.statusAtEnd || bytes.length <= STATUS_LENGTH) return [];
  const objects = objectsIn(bytes.subarray(1, -STATUS_LENGTH));
  return objects ? [...objects, finding(0x8, bytes.subarray(-STATUS_LENGTH))] : [];
}

/** Compact-TLV: a tag and a length of four bits each. */
function objectsIn(bytes: Buffer): Finding[] | undefined {
  const findings = [];
  for (let at = 0; at < bytes.length;) {
    const first = bytes.readUInt8(at++);
    const value = bytes.subarray(at, (at += first & 0x0f));
    if (at > bytes.length) return undefined;
    findings.push(finding(first >> 4, value));
  }
  return findings;
}

function finding(tag: number, value: Buffer): Finding {
  const [name, explain] = OBJECTS[tag] ?? [`Tag ${hex(tag, 1)}`];
  return { name, value: value.toString('hex'), meaning: explain?.(value) || undefined };
}

function asText(value: Buffer): string {
  const text = value.toString('latin1');
  return /^[ -~]{3,}$/.test(text) ? `"${text}"` : '';
}

/** The names of the bits that are set, from the highest. */
function bits(byte: number, names: string[]): string[] {
  return names.filter((name, i) => name && byte & (0x80 >> i));
}

function services([byte]: Buffer): string {
  if (byte === undefined) return '';
  const names = [
    'selection by full name',
    'selection by partial name',
    'data in EF.DIR',
    'data in EF.ATR',
  ];
  return [...bits(byte, names), byte & 1 ? 'no MF' : 'an MF'].join(', ');
}

function capabilities([selection = 0, , features = 0]: Buffer): string {
  const ways = bits(selection, ['full name', 'partial name', 'path', 'file identifier']);
  const channels = (features & 0x07) + 1;
  return [
    ...(ways.length > 0 ? [`selection by ${ways.join(' or ')}`] : []),
    ...bits(features, ['command chaining', 'extended lengths']),
    ...(features & 0x18 ? [`${channels}${channels === 8 ? ' or more' : ''} logical channels`] : []),
  ].join(', ');
}

/** A life cycle byte, a status word, or both. */
function status(value: Buffer): string {
  const sw = value.length >= 2 ? value.readUInt16BE(value.length - 2) : 0;
  const lifeCycle = value.length % 2 === 1 ? lifeCycleOf(value.readUInt8(0)) : '';
  return [lifeCycle, sw === 0 ? '' : describeStatusWord(sw)].filter(Boolean).join(', ');
}

function lifeCycleOf(byte: number): string {
  if (byte >> 2 === 0b01) return byte & 1 ? 'activated' : 'deactivated';
  if (byte >> 2 === 0b11) return 'terminated';
  return byte === 1 ? 'being created' : byte === 3 ? 'being initialised' : '';
}
