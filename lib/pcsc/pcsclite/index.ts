/// <reference types="node" preserve="true" />
/** `usb-ccid/pcsclite`: npm's pcsclite and its fork, without pcscd. See docs/migrating.md. */
import { CcidError, type WatchOptions, watchReaders } from '../../index';
import type * as cardReader from './card-reader';
import * as context from './context';
import type * as errors from './errors';
import type * as status from './status';

let defaults: context.Options = {};

/** Starts watching for readers. Attach listeners at once: events start on a later tick. */
function pcsclite(options: context.Options = {}): context.PCSCLite {
  return context.PCSCLite.of({ ...defaults, ...checked(options) });
}

/** Has the driver judge the options now. A watcher that is closed at once opens nothing. */
function checked(options: context.Options): context.Options {
  void watchReaders(options).close();
  if ((options as WatchOptions).signal !== undefined)
    throw new CcidError('INVALID_ARGUMENT', "pcsclite has no option 'signal'; call close()");
  return { ...options, ...(options.devices && { devices: [...options.devices] }) };
}

// eslint-disable-next-line @typescript-eslint/no-namespace -- the only way to export more beside `export =`
namespace pcsclite {
  /**
   * Sets the options of every later `pcsclite()`, in place of any set before. This is how code that
   * passes none, such as nfc-pcsc, is given simulated or replayed devices.
   */
  export function setDefaults(options: Options): void {
    defaults = checked(options);
  }

  /** What the factory and `setDefaults` take. */
  export type Options = context.Options;
  /** What the factory returns. */
  export type PCSCLite = context.PCSCLite;
  /** What a `reader` event carries. */
  export type CardReader = cardReader.CardReader;
  /** What `connect` takes. */
  export type ConnectOptions = cardReader.ConnectOptions;
  /** What a `status` event carries. */
  export type Status = status.Status;
  /** What callbacks and `error` events are given. */
  export type PcscError = errors.PcscError;
}

// Node finds a CommonJS module's named exports by looking for assignments of this form.
(module.exports as typeof pcsclite).setDefaults = pcsclite.setDefaults;

export = pcsclite;
