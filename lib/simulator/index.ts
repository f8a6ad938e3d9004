/// <reference types="node" preserve="true" />
/// <reference lib="esnext.disposable" preserve="true" />
/** `usb-ccid/simulator`: readers, cards and faults in software. See docs/simulator.md. */
import '../bundle-check';

export { simulateCard } from './card/card';
export type { SimulatedCard, SimulatedCardEvents, SimulatedCardOptions } from './card/card';
export type { SimulatedReader, SimulatedReaderEvents } from './device';
export type { Fault } from './faults';
export type { ReaderModel } from './model';
export type { Keypad } from './pad/keypad';
export { type PivCardOptions, simulatePivCard } from './piv/card';
export { simulate, type SimulateOptions } from './simulate';
export { serveUsbIp, type UsbIpOptions, type UsbIpServer } from './usbip/server';
export { serveVpcd, type VpcdOptions, type VpcdServer } from './vpcd';
