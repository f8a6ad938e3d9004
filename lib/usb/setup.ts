/** The setup packet of a control transfer: USB 2.0, section 9.3. */
import { Parser } from 'binary-parser';
import type { ControlSetup } from './device';

export const SETUP_LENGTH = 8;

export const setupPacket = new Parser()
  .uint8('bmRequestType')
  .uint8('bRequest')
  .uint16le('wValue')
  .uint16le('wIndex')
  .uint16le('wLength');

export function parseSetup(bytes: Buffer): ControlSetup {
  return setupPacket.parse(bytes) as ControlSetup;
}

export function encodeSetup(setup: ControlSetup): Buffer {
  const bytes = Buffer.of(setup.bmRequestType, setup.bRequest, 0, 0, 0, 0, 0, 0);
  bytes.writeUInt16LE(setup.wValue, 2);
  bytes.writeUInt16LE(setup.wIndex, 4);
  bytes.writeUInt16LE(setup.wLength, 6);
  return bytes;
}
