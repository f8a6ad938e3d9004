/** SCardGetAttrib: the attributes that pcscd gives with libccid. */
import { EMPTY } from '../../bytes';
import { isListed } from '../../discovery/list';
import type { SlotProfile } from '../../discovery/profile';
import { parseDeviceDescriptor } from '../../usb/descriptors';
import { ATTRIBUTE_LENGTH, COUNT } from './messages';

const Attribute = {
  TAG_IFD_ATR: 0x0303,
  VENDOR_NAME: 0x1_0100,
  VENDOR_IFD_VERSION: 0x1_0102,
  VENDOR_IFD_SERIAL_NO: 0x1_0103,
  CHANNEL_ID: 0x2_0110,
  MAXINPUT: 0x7_a007,
  ICC_PRESENCE: 0x9_0300,
  ICC_INTERFACE_STATUS: 0x9_0301,
  ATR_STRING: 0x9_0303,
  DEVICE_FRIENDLY_NAME: 0x7fff_0003,
  DEVICE_SYSTEM_NAME: 0x7fff_0004,
} as const;

const USB_CHANNEL = 0x20;
const SWALLOWED = 2;

export interface Subject {
  name: string;
  profile: SlotProfile;
  isPresent: boolean;
  /** Empty unless the card is powered. */
  atr: Buffer;
}

export function attributeOf(
  id: number,
  { name, profile, isPresent, atr }: Subject,
): Buffer | undefined {
  const { source, maxPayload } = profile;
  const { device, manufacturer, serial } = source.descriptors;
  switch (id) {
    case Attribute.TAG_IFD_ATR:
    case Attribute.ATR_STRING:
      return atr;
    case Attribute.VENDOR_NAME:
      return text(manufacturer);
    case Attribute.VENDOR_IFD_VERSION:
      return dword(parseDeviceDescriptor(device).bcdDevice << 16);
    case Attribute.VENDOR_IFD_SERIAL_NO:
      return text(serial);
    case Attribute.CHANNEL_ID:
      return dword(
        (USB_CHANNEL << 16) | (isListed(source) ? (source.bus << 8) | source.address : 0),
      );
    case Attribute.MAXINPUT:
      return dword(maxPayload);
    case Attribute.ICC_PRESENCE:
      return Buffer.of(isPresent ? SWALLOWED : 0);
    case Attribute.ICC_INTERFACE_STATUS:
      return Buffer.of(Number(isPresent));
    case Attribute.DEVICE_FRIENDLY_NAME:
    case Attribute.DEVICE_SYSTEM_NAME:
      return text(name);
    default:
      return undefined;
  }
}

function dword(count: number): Buffer {
  return COUNT.encode({ count });
}

/** Ends in NUL. A string that the reader lacks has no bytes at all. */
function text(value: string | undefined): Buffer {
  if (value === undefined) return EMPTY;
  return Buffer.concat([Buffer.from(value).subarray(0, ATTRIBUTE_LENGTH - 1), Buffer.of(0)]);
}
