/** The bare loop on the `usb` package, imported as its manual says. */
import { usb } from 'usb';
import { bareLoop } from './bare-loop';
import type { Connection, Target } from './contender';

export function connect(target: Target): Promise<Connection> {
  return bareLoop(usb, target);
}
