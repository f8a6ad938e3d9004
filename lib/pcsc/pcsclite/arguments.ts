/** Checks on what callers pass, for those who call from JavaScript. */
import { CcidError } from '../../index';

export function checkCallback<T>(call: string, callback: T | undefined): T {
  if (typeof callback === 'function') return callback;
  throw new CcidError('INVALID_ARGUMENT', `The last argument of ${call} must be a callback`);
}

export function checkUint32(name: string, value: unknown): number {
  if (typeof value === 'number' && value >>> 0 === value) return value;
  throw new CcidError('INVALID_ARGUMENT', `${name} must be a whole number from 0 to 4294967295`);
}
