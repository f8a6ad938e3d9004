/** The stable name of a failure. Test this, not the message. docs/errors.md has the remedies. */
export type ErrorCode =
  // The caller
  | 'INVALID_ARGUMENT'
  | 'INVALID_APDU'
  | 'INVALID_PIN_FORMAT'
  | 'ABORTED'
  | 'QUEUE_FULL'
  | 'TRANSACTION_ENDED'
  | 'READER_CLOSED'
  | 'AMBIGUOUS_READER'
  // The system
  | 'NO_READER'
  | 'NO_LIBUDEV'
  | 'USB_UNAVAILABLE'
  | 'ACCESS_DENIED'
  | 'READER_BUSY'
  | 'FILE_ERROR'
  // The reader
  | 'INVALID_DESCRIPTOR'
  | 'UNSUPPORTED_READER'
  | 'NOT_SUPPORTED'
  | 'READER_REMOVED'
  | 'READER_ERROR'
  // The link
  | 'USB_ERROR'
  | 'PROTOCOL_ERROR'
  | 'TIMEOUT'
  | 'OUTCOME_UNKNOWN'
  // The card
  | 'NO_CARD'
  | 'CARD_MUTE'
  | 'INVALID_ATR'
  | 'UNSUPPORTED_CARD'
  | 'CARD_REMOVED'
  | 'CARD_RESET'
  // Captures
  | 'INVALID_CAPTURE'
  | 'NOT_USB_CAPTURE'
  | 'TRUNCATED_PAYLOADS'
  | 'NO_CCID_TRAFFIC'
  | 'REPLAY_MISMATCH';

/** What a {@link CcidError} can carry besides its code and message. */
export interface CcidErrorDetails {
  /** The failure underneath. */
  cause?: unknown;
  /** See {@link CcidError.bError}. */
  bError?: number | undefined;
  /** See {@link CcidError.mayHaveRun}. */
  mayHaveRun?: boolean | undefined;
}

/**
 * A failure of the caller, the system, the reader, the link or the card. The message gives the
 * cause and the remedy. A card's status word is a result, never an error.
 */
export class CcidError extends Error {
  /** Always `CcidError`. */
  override readonly name = 'CcidError';
  /** The stable name of the failure. */
  readonly code: ErrorCode;
  /** True if the card or the reader may have carried out the command: sending it again could run it twice. */
  readonly mayHaveRun: boolean;
  /** The reader's slot error register, when the reader reported the failure. */
  declare readonly bError?: number;

  constructor(code: ErrorCode, message: string, details: CcidErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.code = code;
    this.mayHaveRun = details.mayHaveRun ?? code === 'OUTCOME_UNKNOWN';
    if (details.bError !== undefined) this.bError = details.bError;
  }
}

/** Whether `error` is a {@link CcidError} with one of the codes. */
export function hasCode(error: unknown, ...codes: ErrorCode[]): error is CcidError {
  return error instanceof CcidError && codes.includes(error.code);
}

/** The message of anything thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
