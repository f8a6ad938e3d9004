/** Checks on the options that recording, replay and decoding share. */
import { CcidError } from '../errors';

export function checkPath(file: unknown): void {
  if (typeof file !== 'string' || file === '') {
    throw new CcidError('INVALID_ARGUMENT', 'The file of a capture must be given as a path');
  }
}

export function checkFunction(name: string, value: unknown): void {
  if (value !== undefined && typeof value !== 'function') {
    throw new CcidError('INVALID_ARGUMENT', `${name} must be a function`);
  }
}
