/// <reference types="node" preserve="true" />
/** `usb-ccid/pcsclite`: npm's pcsclite and its fork, without pcscd. See docs/migrating.md. */
import { CcidError, watchReaders } from '../index';
import type * as cardReader from './card-reader';
import * as context from './context';
import type * as errors from './errors';
import type * as monitor from './monitor';

let defaults: context.Options = {};

/** Starts watching for readers. Attach listeners at once: events start on a later tick. */
function pcsclite(options: context.Options = {}): context.PCSCLite {
  return context.PCSCLite.of({ ...defaults, ...checked(options) });
}

/**
 * Sets the options of every later `pcsclite()`, in place of any set before. This is how code that
 * passes none, such as nfc-pcsc, is given simulated or replayed devices.
 */
pcsclite.setDefaults = (options: context.Options): void => {
  defaults = checked(options);
};

/** Has the driver judge the options now. A watcher that is closed at once opens nothing. */
function checked(options: context.Options): context.Options {
  void watchReaders(options).close();
  if ('signal' in options)
    throw new CcidError('INVALID_ARGUMENT', "pcsclite has no option 'signal'; call close()");
  return { ...options, ...(options.devices && { devices: [...options.devices] }) };
}

// eslint-disable-next-line @typescript-eslint/no-namespace -- the only way to export types beside `export =`
declare namespace pcsclite {
  export type Options = context.Options;
  export type PCSCLite = context.PCSCLite;
  export type CardReader = cardReader.CardReader;
  export type ConnectOptions = cardReader.ConnectOptions;
  export type Status = monitor.Status;
  export type PcscError = errors.PcscError;
}

export = pcsclite;
