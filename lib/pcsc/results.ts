/** PC/SC's return codes, and which of them each of the driver's failures is. */
import { CcidError, type ErrorCode } from '../errors';

/** Return codes, with the texts that applications search messages for. */
export const RESULTS = {
  CANCELLED: [0x8010_0002, 'Command cancelled.'],
  INVALID_HANDLE: [0x8010_0003, 'Invalid handle.'],
  INVALID_PARAMETER: [0x8010_0004, 'Invalid parameter given.'],
  NO_MEMORY: [0x8010_0006, 'Not enough memory.'],
  INSUFFICIENT_BUFFER: [0x8010_0008, 'Insufficient buffer.'],
  UNKNOWN_READER: [0x8010_0009, 'Unknown reader specified.'],
  SHARING_VIOLATION: [0x8010_000b, 'Sharing violation.'],
  NO_SMARTCARD: [0x8010_000c, 'No smart card inserted.'],
  PROTO_MISMATCH: [0x8010_000f, 'Card protocol mismatch.'],
  INVALID_VALUE: [0x8010_0011, 'Invalid value given.'],
  NOT_TRANSACTED: [0x8010_0016, 'Transaction failed.'],
  READER_UNAVAILABLE: [0x8010_0017, 'Reader is unavailable.'],
  NO_SERVICE: [0x8010_001d, 'Service not available.'],
  SERVICE_STOPPED: [0x8010_001e, 'Service was stopped.'],
  UNSUPPORTED_FEATURE: [0x8010_001f, 'Feature not supported.'],
  UNSUPPORTED_CARD: [0x8010_0065, 'Card is not supported.'],
  UNRESPONSIVE_CARD: [0x8010_0066, 'Card is unresponsive.'],
  UNPOWERED_CARD: [0x8010_0067, 'Card is unpowered.'],
  RESET_CARD: [0x8010_0068, 'Card was reset.'],
  REMOVED_CARD: [0x8010_0069, 'Card was removed.'],
  SECURITY_VIOLATION: [0x8010_006a, 'Access denied.'],
} as const;

type Result = keyof typeof RESULTS;

/** Every other failure is NOT_TRANSACTED, as it is in pcscd. */
const RESULT_OF: Partial<Record<ErrorCode, Result>> = {
  INVALID_ARGUMENT: 'INVALID_PARAMETER',
  INVALID_APDU: 'INVALID_PARAMETER',
  READER_CLOSED: 'INVALID_HANDLE',
  NO_LIBUDEV: 'NO_SERVICE',
  USB_UNAVAILABLE: 'NO_SERVICE',
  ACCESS_DENIED: 'SECURITY_VIOLATION',
  READER_BUSY: 'SHARING_VIOLATION',
  NOT_SUPPORTED: 'UNSUPPORTED_FEATURE',
  READER_REMOVED: 'READER_UNAVAILABLE',
  NO_CARD: 'NO_SMARTCARD',
  CARD_MUTE: 'UNPOWERED_CARD',
  INVALID_ATR: 'UNPOWERED_CARD',
  UNSUPPORTED_CARD: 'UNSUPPORTED_CARD',
  CARD_REMOVED: 'REMOVED_CARD',
  CARD_RESET: 'RESET_CARD',
};

/** Failures that mean that the card which was meant is no longer there, or no longer as it was. */
export const GONE: ErrorCode[] = [
  'NO_CARD',
  'CARD_REMOVED',
  'CARD_RESET',
  'READER_REMOVED',
  'READER_CLOSED',
];

/** Failures to power a card that are the card's own. */
export const BAD_CARD: ErrorCode[] = [
  'CARD_MUTE',
  'INVALID_ATR',
  'UNSUPPORTED_CARD',
  'READER_ERROR',
];

/** A breach of one of PC/SC's own rules, for which the driver has no code. */
export class Refusal extends CcidError {
  constructor(
    readonly result: Result,
    message: string,
    details?: { mayHaveRun: boolean },
  ) {
    super('INVALID_ARGUMENT', message, details);
  }
}

export function resultOf(error: CcidError): readonly [code: number, text: string] {
  return RESULTS[
    error instanceof Refusal ? error.result : (RESULT_OF[error.code] ?? 'NOT_TRANSACTED')
  ];
}

/** A caller's own device, or a simulated card's application, may throw anything. */
export function asCcidError(thrown: unknown): CcidError {
  if (thrown instanceof CcidError) return thrown;
  return new CcidError('OUTCOME_UNKNOWN', `The device failed: ${String(thrown)}`, {
    cause: thrown,
  });
}
