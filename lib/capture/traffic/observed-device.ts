/** One device of a capture, for as long as it keeps its address: its packets in, CCID events out. */
import { SMART_CARD_CLASS } from '../../ccid/interfaces';
import { HEADER_LENGTH, isReplyType } from '../../ccid/messages';
import { NotificationType } from '../../ccid/notifications';
import type { CcidError } from '../../errors';
import { DIRECTION_IN, TransferType } from '../../usb/descriptors';
import type { ControlSetup } from '../../usb/device';
import { type MaskedBytes, toMaskedBytes } from '../formats/masked-bytes';
import { truncatedPayloads } from '../formats/refusals';
import { type Packet, type Urb, UrbStatus } from '../formats/urb';
import type { CcidEvent, EventContent, PipeName } from './events';
import { announcedLength, MessageAssembler, type Direction } from './message-assembler';
import { ObservedDescriptors } from './observed-descriptors';

const CANCELLED: number[] = [UrbStatus.ENOENT, UrbStatus.ECONNRESET, UrbStatus.ESHUTDOWN];
const GONE: number[] = [UrbStatus.ENODEV, UrbStatus.ESHUTDOWN];

/** How host controllers say that a device did not answer: EPROTO, EILSEQ and ETIME. */
const NO_ANSWER: number[] = [UrbStatus.EPROTO, -84, -62];

/** The kernel drops a device within this many microseconds of the first sign that it has left. */
const UNPLUG_NOTICE = 1_000_000;

/** The smallest bulk packet. A message that is written in parts is cut at multiples of it. */
const MIN_PACKET_SIZE = 8;

interface Channel {
  index: number;
  endpoints: Partial<Record<PipeName, number>>;
  command: MessageAssembler;
  reply: MessageAssembler;
  /** The bSeq of the last command. */
  bSeq?: number;
}

export class ObservedDevice {
  readonly descriptors = new ObservedDescriptors();
  /** The numbers of its first packet and of its last CCID message. */
  readonly first: number;
  last = 0;
  /** Its traffic, or its class and some traffic, shows it to be a reader. */
  isReader = false;
  /** The first transfer of a bulk message that was not captured whole. */
  truncated?: CcidError;
  /** The first bulk transfer of which too little was captured to tell what it was. */
  unreadable?: CcidError;

  readonly #channels: Channel[] = [];
  readonly #emit: (event: CcidEvent, device: ObservedDevice) => void;
  /** When the last sign came that it may have left. An answer from the device takes that back. */
  #missedAt?: number;

  constructor(
    readonly bus: number,
    readonly address: number,
    first: number,
    emit: (event: CcidEvent, device: ObservedDevice) => void,
  ) {
    this.first = first;
    this.#emit = emit;
  }

  /** Takes a bulk or interrupt packet. */
  transfer(packet: Packet): void {
    const { urb } = packet;
    const isIn = (urb.endpoint & DIRECTION_IN) !== 0;
    // Data goes out with the submission and comes in with the completion.
    const hasData = urb.completion === isIn && urb.length > 0;
    const isBulk = urb.transferType === TransferType.bulk;
    const pipe = isBulk ? (isIn ? 'bulk IN' : 'bulk OUT') : 'interrupt IN';
    if (hasData && isBulk && urb.data.length < Math.min(urb.length, HEADER_LENGTH)) {
      this.unreadable ??= truncatedPayloads(packet.packet, urb.data.length, urb.length);
    }
    const channel = this.#channelOf(urb, pipe, hasData);
    if (!channel) return;
    if (hasData && isBulk) this.#bulk(packet, channel, isIn ? 'reply' : 'command');
    else if (hasData && urb.data.length > 0) {
      this.#report(packet, channel.index, { kind: 'notification', data: Buffer.from(urb.data) });
    }
    if (!urb.completion) return;
    if (urb.status === UrbStatus.ok) {
      this.#missedAt = undefined;
      return;
    }
    if (NO_ANSWER.includes(urb.status)) this.mayHaveLeft(packet.time);
    if (isBulk) this.#flush(packet, channel, isIn ? 'reply' : 'command');
    if (this.#hasLeft(packet)) this.#report(packet, channel.index, { kind: 'removal' });
    else if (!CANCELLED.includes(urb.status)) {
      this.#report(packet, channel.index, { kind: 'failure', pipe, status: urb.status });
    }
  }

  /** Takes the completion of a class request to an interface. */
  classRequest(packet: Packet, setup: ControlSetup): void {
    const { interfaces, complete } = this.descriptors;
    const channel = interfaces.findIndex((found) => found.bInterfaceNumber === setup.wIndex);
    if (complete && channel < 0) return;
    const { status, data } = packet.urb;
    const control = { kind: 'control', setup, status, data: Buffer.from(data) } as const;
    this.#report(
      packet,
      Math.max(channel, 0),
      GONE.includes(status) ? { kind: 'removal' } : control,
    );
  }

  /** Takes a sign of an unplugging, such as a transfer with no answer or a change at a hub's port. */
  mayHaveLeft(time: number): void {
    this.#missedAt = time;
  }

  /**
   * ESHUTDOWN alone proves nothing: Linux also ends an interface's transfers with it when a program
   * lets go of the interface, or exits. The control pipe belongs to no interface, so there it does.
   */
  #hasLeft({ urb: { status }, time }: Packet): boolean {
    if (status !== UrbStatus.ESHUTDOWN) return status === UrbStatus.ENODEV;
    return this.#missedAt !== undefined && time - this.#missedAt <= UNPLUG_NOTICE;
  }

  #bulk(packet: Packet, channel: Channel, direction: Direction): void {
    const { data, length } = packet.urb;
    if (data.length < length) {
      this.truncated ??= truncatedPayloads(packet.packet, data.length, length);
    }
    if (direction === 'command') this.#flush(packet, channel, 'reply');
    for (const frame of channel[direction].push(toMaskedBytes(data, packet.erased))) {
      this.#checkSequence(channel, frame, direction);
      this.#report(packet, channel.index, { kind: direction, frame, origin: packet.origin });
    }
    this.isReader ||=
      this.descriptors.interfaces[channel.index]?.bInterfaceClass === SMART_CARD_CLASS;
    this.last = packet.packet;
  }

  /** Without class 0Bh, a reader shows by echoing bSeq or, if it is mute, by being sent the next. */
  #checkSequence(channel: Channel, { bytes }: MaskedBytes, direction: Direction): void {
    if (announcedLength(bytes, direction) === undefined) return;
    const bSeq = bytes[6];
    const dissected = direction === 'command' ? 1 : 0;
    if (channel.bSeq !== undefined && bSeq === ((channel.bSeq + dissected) & 0xff))
      this.isReader = true;
    if (direction === 'command') channel.bSeq = bSeq;
  }

  #flush(packet: Packet, channel: Channel, kind: Direction): void {
    for (const frame of channel[kind].flush()) this.#report(packet, channel.index, { kind, frame });
  }

  #report({ packet, time }: Packet, channel: number, content: EventContent): void {
    this.#emit(Object.assign(content, { packet, time, channel }), this);
  }

  #channelOf(urb: Urb, pipe: PipeName, hasData: boolean): Channel | undefined {
    const known = this.#channels.find(({ endpoints }) => endpoints[pipe] === urb.endpoint);
    if (known) return known;
    const { interfaces } = this.descriptors;
    if (interfaces.length === 0) return hasData ? this.#infer(urb, pipe) : undefined;
    for (const [index, { bulkOut, bulkIn, interruptIn }] of interfaces.entries()) {
      const endpoints = {
        'bulk OUT': bulkOut?.bEndpointAddress,
        'bulk IN': bulkIn?.bEndpointAddress,
        'interrupt IN': interruptIn?.bEndpointAddress,
      };
      if (endpoints[pipe] !== urb.endpoint) continue;
      const inferred = this.#channels.find((channel) => channel.index === index);
      return inferred ? Object.assign(inferred, { endpoints }) : this.#open(index, endpoints);
    }
    return undefined;
  }

  /** Without descriptors, an endpoint is known by the first thing that it carries. */
  #infer({ data, length, endpoint }: Urb, pipe: PipeName): Channel | undefined {
    if (pipe === 'bulk OUT') {
      const announced = data.length < HEADER_LENGTH ? 0 : (announcedLength(data, 'command') ?? 0);
      const fits = announced === length || (announced > length && length % MIN_PACKET_SIZE === 0);
      return fits ? this.#open(this.#channels.length, { [pipe]: endpoint }) : undefined;
    }
    const suits = (channel: Channel): boolean =>
      pipe === 'bulk IN'
        ? isReplyType(data[0] ?? 0) && (channel.bSeq === undefined || data[6] === channel.bSeq)
        : data[0] === NotificationType.NotifySlotChange;
    const channel = this.#channels.find((it) => it.endpoints[pipe] === undefined && suits(it));
    if (channel) channel.endpoints[pipe] = endpoint;
    return channel;
  }

  #open(index: number, endpoints: Channel['endpoints']): Channel {
    const [command, reply] = [new MessageAssembler('command'), new MessageAssembler('reply')];
    const channel = { index, endpoints, command, reply };
    this.#channels.push(channel);
    return channel;
  }
}
