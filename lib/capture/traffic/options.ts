/** The options that replay and decoding share, and checks for those who call from JavaScript. */
import { checkInteger, checkOptions, checkType } from '../../arguments';
import { CcidError } from '../../errors';

/** Which reader of a capture is meant, and where its warnings go. */
export interface CaptureOptions {
  /** Chooses by USB vendor id, where the capture holds several readers. */
  vendorId?: number | undefined;
  /** Chooses by USB product id. */
  productId?: number | undefined;
  /** Chooses by serial number. */
  serial?: string | undefined;
  /** Chooses among the readers that match, counting from 0 in order of appearance. */
  index?: number | undefined;
  /** Told of a cut file, and of what had to be inferred. The default is `process.emitWarning`. */
  onWarning?: ((message: string) => void) | undefined;
}

export const CAPTURE_OPTIONS = ['vendorId', 'productId', 'serial', 'index', 'onWarning'];

export function checkCaptureOptions(name: string, options: CaptureOptions, more: string[]): void {
  checkOptions(name, options, [...CAPTURE_OPTIONS, ...more]);
  for (const key of ['vendorId', 'productId', 'index'] as const) {
    if (options[key] !== undefined) checkInteger(key, options[key], 0, 0xffff);
  }
  checkType('serial', options.serial, 'string');
  checkType('onWarning', options.onWarning, 'function');
}

export function checkPath(file: unknown): void {
  if (typeof file !== 'string' || file === '' || file.includes('\0')) {
    throw new CcidError('INVALID_ARGUMENT', 'The file of a capture must be given as a path');
  }
}

export function warnerOf({ onWarning }: CaptureOptions): (message: string) => void {
  return onWarning ?? ((message) => process.emitWarning(message, 'CcidWarning'));
}
