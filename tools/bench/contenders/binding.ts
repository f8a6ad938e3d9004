/** The bare loop on that package's native binding alone, which is all that the driver loads. */
import type { usb } from 'usb';
import { bareLoop } from './bare-loop';
import type { Connection, Target } from './contender';

export function connect(target: Target): Promise<Connection> {
  return bareLoop(require('usb/dist/usb/bindings.js') as typeof usb, target);
}
