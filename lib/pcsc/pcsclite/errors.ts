/** The driver's failures as pcsclite words them. */
import type { CcidError } from '../../index';
import { asCcidError, Refusal, resultOf } from '../results';

/** A failed call. The message is pcsclite's: `SCardConnect error: No smart card inserted.(0x8010000c)`. */
export interface PcscError extends Error {
  /** The PC/SC return code, such as 0x8010000c. */
  readonly code: number;
  /** What went wrong in the driver's terms, with the remedy and `mayHaveRun`. */
  readonly cause: CcidError;
}

interface Reporter {
  listenerCount(event: 'error'): number;
  emit(event: 'error', error: PcscError): unknown;
}

/** The error for a callback. `call` is the PC/SC function that the real module would have called. */
export function failure(call: string, thrown: unknown): PcscError {
  const cause = asCcidError(thrown);
  return worded(call, resultOf(cause)[1], cause);
}

/** The one error that pcsclite words by itself. */
export function notConnected(): PcscError {
  const cause = new Refusal('INVALID_HANDLE', 'Call connect first, and wait for its callback.');
  return pcscError('Card Reader not connected', cause);
}

/**
 * Reports a failure that belongs to no call. pcscd would only have logged it, so it is not thrown
 * for want of a listener, and its text is the driver's, which has the remedy.
 */
export function report(emitter: Reporter, call: string, thrown: unknown): void {
  const cause = asCcidError(thrown);
  const error = worded(call, cause.message, cause);
  if (emitter.listenerCount('error') > 0) emitter.emit('error', error);
  else process.emitWarning(error.message);
}

function worded(call: string, text: string, cause: CcidError): PcscError {
  return pcscError(`${call} error: ${text}(0x${resultOf(cause)[0].toString(16)})`, cause);
}

function pcscError(message: string, cause: CcidError): PcscError {
  return Object.assign(new Error(message, { cause }), { code: resultOf(cause)[0], cause });
}
