/** The bare loop on the native binding of `usb` alone, which is all of it that the driver loads. */
import type { usb } from 'usb';
import { bareLoop } from './bare-loop';
import type { Connection, Target } from './contender';

export function connect(target: Target): Promise<Connection> {
  return bareLoop(require('usb/dist/usb/bindings.js') as typeof usb, target);
}
