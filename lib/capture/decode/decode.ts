/** A capture as a stream of entries that people and programs can read. */
import { checkType } from '../../arguments';
import type { CcidInterface } from '../../ccid/interfaces';
import { CommandType, messageName } from '../../ccid/messages';
import { GET_RESPONSE } from '../../iso7816/apdu';
import { describeStatusWord } from '../../iso7816/status-words';
import { type MaskHook, SecretsPolicy } from '../../secrets/policy';
import { join, type MaskedBytes, show } from '../formats/masked-bytes';
import { UrbStatus } from '../formats/urb';
import { Masker } from '../masking/masker';
import { openCapture } from '../traffic/capture';
import type { DissectedCommand, DissectedReply, Dissected } from '../traffic/dissected';
import { Dissector } from '../traffic/dissector';
import type { BulkEvent, CcidEvent } from '../traffic/events';
import { isWhole } from '../traffic/message-assembler';
import { type CaptureOptions, checkCaptureOptions, warnerOf } from '../traffic/options';
import { templateOf } from '../traffic/secure-command';
import {
  describeBlock,
  describeInstruction,
  describeMessage,
  describeNotification,
  describeRequest,
  describeStatus,
} from './describe';

/** What {@link decode} takes. */
export interface DecodeOptions extends CaptureOptions {
  /**
   * A function masks more. `false` shows the PINs that the capture holds, but what was masked when
   * it was recorded stays masked.
   */
  mask?: boolean | MaskHook | undefined;
}

/** Something other than a bulk message. */
export interface DecodedEvent {
  /** The first entry names the `reader`. A `fragment` is bulk data that is no whole message. */
  type: 'reader' | 'notification' | 'control' | 'fragment' | 'failure' | 'removal';
  /** The packet's number, as in Wireshark; in usbmon text, the line's. */
  packet: number;
  /** Seconds since the capture's first packet. */
  time: number;
  /** Which of the reader's CCID interfaces, counted from 0. */
  interface: number;
  /** The entry in words, for people: the wording may change. */
  summary: string;
  /** Its bytes, if it has any. Like all bytes here they are hex, with `**` for a masked one. */
  data?: string;
}

/** The fields in the last three bytes of a header. */
type SpecificField =
  | 'bPowerSelect'
  | 'bBWI'
  | 'wLevelParameter'
  | 'bProtocolNum'
  | 'bClockCommand'
  | 'bmChanges'
  | 'bClassGetResponse'
  | 'bClassEnvelope'
  | 'bFunction'
  | 'bStatus'
  | 'bError'
  | 'bChainParameter'
  | 'bClockStatus';

/** A bulk message. The header's fields have their CCID names; each type has only its own. */
export interface DecodedMessage
  extends Omit<DecodedEvent, 'type' | 'data'>, Partial<Record<SpecificField, number>> {
  /** A `command` goes to the reader, and a `reply` comes from it. */
  type: 'command' | 'reply';
  /** The specification's name, such as `PC_to_RDR_XfrBlock`. */
  messageType: string;
  /** The type's code. */
  bMessageType: number;
  /** The length of abData. */
  dwLength: number;
  /** The slot within its interface. */
  bSlot: number;
  /** The slot as `listReaders` numbers it, counting on through the reader's interfaces. */
  slot: number;
  /** The sequence number. */
  bSeq: number;
  /** What follows the header. */
  abData: string;
  /** The T=1 block in abData, in words. */
  t1?: string;
  /** The command APDU that ends in this message. */
  apdu?: string;
  /** The command that a PIN pad is to fill in. */
  template?: string;
  /** The name of either's instruction. */
  instruction?: string;
  /** The APDU does what a 61xx or 6Cxx asked for, as `transmit` does by itself. */
  followUp?: boolean;
  /** The response APDU that ends in this message, status word included. */
  response?: string;
  /** Its status word. */
  sw?: number;
  /** The status word in words. */
  meaning?: string;
  /** For a reply, the milliseconds since its command. */
  elapsedMs?: number;
}

/** What {@link decode} yields. Only a bulk message has a `messageType`. */
export type DecodedEntry = DecodedMessage | DecodedEvent;

/**
 * Reads the CCID traffic of one reader out of a capture, in memory that does not grow with the
 * file. PINs are masked. A capture that cannot be used throws before the first entry.
 */
export async function* decode(
  file: string,
  options: DecodeOptions = {},
): AsyncGenerator<DecodedEntry, void> {
  checkCaptureOptions('decode', options, ['mask']);
  checkType('mask', options.mask, 'boolean', 'function');
  const { reader, start, events } = await openCapture(file, options, 'streams');
  if (!reader.descriptors.complete) {
    warnerOf(options)("The capture lacks the reader's descriptors; it was known by its traffic");
  }
  const packet = reader.devices[0]?.first ?? 0;
  yield { type: 'reader', packet, time: 0, interface: 0, summary: reader.name };

  const decoders: (Decoder | undefined)[] = [];
  for await (const batch of events) {
    for (const event of batch) {
      const decoder = (decoders[event.channel] ??= new Decoder(
        options.mask ?? true,
        slotsOf(reader.descriptors.interfaces, event.channel),
      ));
      const time = (event.time - start) / 1e6;
      yield decoder.decode(event, { packet: event.packet, time, interface: event.channel });
    }
  }
}

interface Slots {
  first: number;
  count: number;
}

function slotsOf(interfaces: readonly CcidInterface[], channel: number): Slots {
  const countOf = (i: number): number => (interfaces[i]?.descriptor.bMaxSlotIndex ?? 0) + 1;
  let first = 0;
  for (let i = 0; i < channel; i++) first += countOf(i);
  return { first, count: countOf(channel) };
}

type Where = Pick<DecodedEvent, 'packet' | 'time' | 'interface'>;

/** Decodes one interface. */
class Decoder {
  readonly #masker?: Masker;
  readonly #dissector = new Dissector();
  readonly #numbers: Slots;
  /** By slot: when the last command went, the last APDU, and the SW1 that answered it. */
  readonly #slots: ({ sentAt?: number; apdu?: Buffer; sw1?: number } | undefined)[] = [];

  constructor(mask: boolean | MaskHook, numbers: Slots) {
    this.#masker = mask ? new Masker(new SecretsPolicy().add(mask)) : undefined;
    this.#numbers = numbers;
  }

  decode(event: CcidEvent, where: Where): DecodedEntry {
    const type = event.kind;
    switch (type) {
      case 'command':
      case 'reply':
        return this.#bulk(event, where);
      case 'notification': {
        const summary = describeNotification(event.data, this.#numbers.count);
        return { type, ...where, summary, data: event.data.toString('hex') };
      }
      case 'control': {
        const outcome = event.status === UrbStatus.ok ? '' : `, ${describeStatus(event.status)}`;
        const summary = describeRequest(event.setup) + outcome;
        return { type, ...where, summary, data: event.data.toString('hex') };
      }
      case 'failure':
        return { type, ...where, summary: `${event.pipe} ${describeStatus(event.status)}` };
      case 'removal':
        return { type, ...where, summary: 'the reader was unplugged' };
    }
  }

  #bulk({ kind, frame, time }: BulkEvent, where: Where): DecodedEntry {
    const dissected = this.#follow(frame, kind);
    if (!dissected) {
      const summary = `${frame.bytes.length} bytes that are no whole ${kind}`;
      return { type: 'fragment', ...where, summary, data: show(frame) };
    }
    return {
      type: kind,
      ...where,
      messageType: messageName(dissected.message.bMessageType),
      ...dissected.message,
      slot: this.#numbers.first + dissected.message.bSlot,
      abData: show(dissected.abData),
      summary: describeMessage(dissected),
      ...(dissected.t1 && { t1: describeBlock(dissected.t1.block, dissected.repeated) }),
      ...(dissected.direction === 'command'
        ? this.#command(dissected, time)
        : this.#reply(dissected, time)),
    };
  }

  #follow(frame: MaskedBytes, kind: BulkEvent['kind']): Dissected | undefined {
    if (this.#masker) return this.#masker.follow(frame, kind);
    return isWhole(frame.bytes, kind) ? this.#dissector[kind](frame) : undefined;
  }

  #command(dissected: DissectedCommand, time: number): Partial<DecodedMessage> {
    const slot = (this.#slots[dissected.message.bSlot] ??= {});
    slot.sentAt = time;
    const template =
      dissected.message.bMessageType === CommandType.Secure && templateOf(dissected.abData);
    if (template) return { template: show(template), instruction: describeInstruction(template) };
    if (!dissected.complete || !dissected.pieces || dissected.repeated) return {};
    const apdu = join(dissected.pieces);
    const header = apdu.bytes.subarray(0, 4);
    const followUp =
      (slot.sw1 === 0x61 && header[1] === GET_RESPONSE) ||
      (slot.sw1 === 0x6c && slot.apdu?.subarray(0, 4).equals(header));
    [slot.apdu, slot.sw1] = [apdu.bytes, undefined];
    const instruction = describeInstruction(apdu);
    return { apdu: show(apdu), instruction, ...(followUp && { followUp }) };
  }

  #reply(dissected: DissectedReply, time: number): Partial<DecodedMessage> {
    const slot = this.#slots[dissected.message.bSlot];
    if (!dissected.answers || slot?.sentAt === undefined) return {};
    const elapsedMs = (time - slot.sentAt) / 1000;
    if (!dissected.complete || !dissected.pieces) return { elapsedMs };
    const response = show(join(dissected.pieces));
    if (!/[\da-f]{4}$/.test(response.slice(-4))) return { elapsedMs, response };
    const sw = parseInt(response.slice(-4), 16);
    slot.sw1 = sw >> 8;
    return { elapsedMs, response, sw, meaning: describeStatusWord(sw) };
  }
}
