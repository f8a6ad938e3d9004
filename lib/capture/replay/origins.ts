/** Which commands the application is held to, and which are the driver's own. */
import { CommandType } from '../../ccid/messages';
import type { UsbDescriptors } from '../../usb/device';
import { dissectAll } from '../traffic/dissector';
import type { CcidEvent } from '../traffic/events';
import { presumeOrigins } from './presumed-origins';

/** The commands that an application can cause. Status polls are free, whoever asked for them. */
const APPLICATION_TYPES: readonly number[] = [
  CommandType.IccPowerOn,
  CommandType.IccPowerOff,
  CommandType.XfrBlock,
  CommandType.Secure,
  CommandType.Escape,
];

export function isAlwaysDrivers(bMessageType: number): boolean {
  return !APPLICATION_TYPES.includes(bMessageType);
}

/** Sets the origin of each command of one interface. Recordings state it from format 2 on. */
export function assignOrigins(
  events: readonly CcidEvent[],
  recordingFormat: number | undefined,
  descriptors: UsbDescriptors,
): void {
  for (const [event, { direction, message }] of dissectAll(events)) {
    if (direction === 'command')
      event.origin = isAlwaysDrivers(message.bMessageType)
        ? 'driver'
        : (event.origin ?? 'application');
  }
  if ((recordingFormat ?? 1) === 1)
    presumeOrigins(events, descriptors, recordingFormat === undefined);
}
