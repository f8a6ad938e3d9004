/** Messages in words. No secret byte is ever put into them. */
import { hex } from '../../bytes';
import {
  ClassRequest,
  CommandStatus,
  commandStatusOf,
  CommandType,
  iccStatusOf,
  messageName,
  ReplyType,
} from '../../ccid/messages';
import { NotificationType, parseNotifications } from '../../ccid/notifications';
import { describeSlotError } from '../../ccid/slot-errors';
import { HEADER_LENGTH } from '../../iso7816/apdu';
import { VOLTAGES } from '../../iso7816/atr';
import type { Block, InvalidBlock } from '../../iso7816/t1-block';
import type { ControlSetup } from '../../usb/device';
import { Mask, type MaskedBytes } from '../formats/masked-bytes';
import { UrbStatus } from '../formats/urb';
import type { DissectedCommand, DissectedReply, Dissected } from '../traffic/dissected';
import { PinOperation } from '../traffic/secure-command';

/** ISO/IEC 7816-4, table 4, and the commands of 7816-8 and -9 that are often seen. */
const INSTRUCTIONS: Record<number, string | undefined> = {
  0x04: 'DEACTIVATE FILE',
  0x0e: 'ERASE BINARY',
  0x20: 'VERIFY',
  0x21: 'VERIFY',
  0x22: 'MANAGE SECURITY ENVIRONMENT',
  0x24: 'CHANGE REFERENCE DATA',
  0x25: 'CHANGE REFERENCE DATA',
  0x26: 'DISABLE VERIFICATION REQUIREMENT',
  0x28: 'ENABLE VERIFICATION REQUIREMENT',
  0x2a: 'PERFORM SECURITY OPERATION',
  0x2c: 'RESET RETRY COUNTER',
  0x2d: 'RESET RETRY COUNTER',
  0x44: 'ACTIVATE FILE',
  0x46: 'GENERATE ASYMMETRIC KEY PAIR',
  0x47: 'GENERATE ASYMMETRIC KEY PAIR',
  0x70: 'MANAGE CHANNEL',
  0x82: 'EXTERNAL AUTHENTICATE',
  0x84: 'GET CHALLENGE',
  0x86: 'GENERAL AUTHENTICATE',
  0x87: 'GENERAL AUTHENTICATE',
  0x88: 'INTERNAL AUTHENTICATE',
  0xa4: 'SELECT',
  0xb0: 'READ BINARY',
  0xb1: 'READ BINARY',
  0xb2: 'READ RECORD',
  0xc0: 'GET RESPONSE',
  0xc2: 'ENVELOPE',
  0xc3: 'ENVELOPE',
  0xca: 'GET DATA',
  0xcb: 'GET DATA',
  0xd0: 'WRITE BINARY',
  0xd6: 'UPDATE BINARY',
  0xda: 'PUT DATA',
  0xdb: 'PUT DATA',
  0xdc: 'UPDATE RECORD',
  0xe0: 'CREATE FILE',
  0xe2: 'APPEND RECORD',
  0xe4: 'DELETE FILE',
};

const ICC_STATUSES = ['card active', 'card inactive', 'no card', 'card status 3'];
const BLOCK_ERRORS = ['', ', checksum error', ', other error'];

export function describeInstruction({ bytes, mask }: MaskedBytes): string {
  if (bytes.length < HEADER_LENGTH || (mask[1] ?? 0) & Mask.secret) return 'unknown command';
  const ins = bytes.readUInt8(1);
  return INSTRUCTIONS[ins] ?? (bytes[0] === 0xff ? 'reader command' : `INS ${hex(ins)}`);
}

export function describeBlock(block: Block | InvalidBlock, repeated = false): string {
  switch (block.kind) {
    case 'I':
      return `I-block N(S)=${block.ns}${block.more ? ', more' : ''}${repeated ? ', repeated' : ''}`;
    case 'R':
      return `R-block N(R)=${block.nr}${BLOCK_ERRORS[block.error] ?? ''}`;
    case 'S': {
      const value = block.inf.length > 0 ? ` ${block.inf.readUInt8(0)}` : '';
      return `S-block ${block.control} ${block.response ? 'response' : 'request'}${value}`;
    }
    case 'invalid':
      return 'damaged block';
  }
}

/** `PC_to_RDR_IccPowerOn, 5 V`: the type, and what its header says. */
export function describeMessage(dissected: Dissected): string {
  const details =
    dissected.direction === 'command' ? commandDetails(dissected) : replyDetails(dissected);
  return [messageName(dissected.message.bMessageType), ...details].filter(Boolean).join(', ');
}

function commandDetails({ message, role }: DissectedCommand): (string | false)[] {
  const { bMessageType, bPowerSelect, bProtocolNum, bBWI, wLevelParameter, abData } = message;
  const voltage = VOLTAGES[(bPowerSelect ?? 0) - 1];
  const operation = Object.entries(PinOperation).find(([, code]) => code === abData[0])?.[0];
  return [
    bPowerSelect !== undefined && (voltage ? `${voltage} V` : 'any voltage'),
    bProtocolNum !== undefined && `T=${bProtocolNum}`,
    bMessageType === CommandType.Secure && `PIN ${operation ?? 'operation'}`,
    role === 'pps' && 'PPS request',
    !!bBWI && `bBWI ${bBWI}`,
    !!wLevelParameter && `wLevelParameter ${hex(wLevelParameter)}h`,
  ];
}

function replyDetails({ message, role, answers }: DissectedReply): (string | false)[] {
  const { bMessageType, bError, bProtocolNum, bChainParameter } = message;
  const status = commandStatusOf(message);
  const isPlain = status === CommandStatus.processed;
  const iccStatus = iccStatusOf(message);
  return [
    !answers && 'answers no pending command',
    status === CommandStatus.failed && `failed with ${describeSlotError(bError)}`,
    status === CommandStatus.timeExtension && `time extension ${bError}`,
    (bMessageType === ReplyType.SlotStatus || (!isPlain && iccStatus !== 0)) &&
      (ICC_STATUSES[iccStatus] ?? ''),
    isPlain && bProtocolNum !== undefined && `T=${bProtocolNum}`,
    role === 'atr' && 'ATR',
    role === 'pps' && 'PPS response',
    !!bChainParameter && `bChainParameter ${hex(bChainParameter)}h`,
  ];
}

export function describeNotification(data: Buffer, slotCount: number): string {
  const described = parseNotifications(data, slotCount).map((message) => {
    if (message.bMessageType === NotificationType.HardwareError) {
      return `RDR_to_PC_HardwareError ${hex(message.bHardwareErrorCode)}h, slot ${message.bSlot}`;
    }
    const slots = message.slots.map(({ present, changed }, slot) => {
      const states = changed ? ['card removed', 'card inserted'] : ['no card', 'card present'];
      return `slot ${slot} ${states[Number(present)] ?? ''}`;
    });
    return ['RDR_to_PC_NotifySlotChange', ...slots].join(', ');
  });
  return described.join('; ') || `unknown notification of ${data.length} bytes`;
}

export function describeRequest({ bRequest }: ControlSetup): string {
  const name = Object.entries(ClassRequest).find(([, code]) => code === bRequest)?.[0];
  return `control request ${name ?? `${hex(bRequest)}h`}`;
}

export function describeStatus(status: number): string {
  const name = Object.entries(UrbStatus).find(([, code]) => code === status)?.[0];
  if (status === UrbStatus.EPIPE) return 'stalled';
  return status === UrbStatus.ENOENT ? 'cancelled' : `failed with ${name ?? `error ${-status}`}`;
}
