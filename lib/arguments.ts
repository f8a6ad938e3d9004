/** Checks on what callers pass, for those who call from JavaScript. */
import { printable } from './bytes';
import { CcidError, type ErrorCode } from './errors';

const MAX_QUOTED = 100;

function shown(value: unknown): string {
  if (typeof value === 'string')
    return `'${printable(value.slice(0, MAX_QUOTED))}${value.length > MAX_QUOTED ? '...' : ''}'`;
  return typeof value === 'number' || value == null ? String(value) : `of type ${typeof value}`;
}

export function checkInteger(
  name: string,
  value: unknown,
  min: number,
  max: number,
  code: ErrorCode = 'INVALID_ARGUMENT',
): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max)
    return value;
  throw new CcidError(
    code,
    `${name} must be a whole number from ${min} to ${max}, but is ${shown(value)}`,
  );
}

export function checkOneOf<T>(
  name: string,
  value: unknown,
  allowed: readonly T[],
  code: ErrorCode = 'INVALID_ARGUMENT',
): T {
  if (allowed.includes(value as T)) return value as T;
  throw new CcidError(
    code,
    `${name} must be one of ${allowed.map(shown).join(', ')}, but is ${shown(value)}`,
  );
}

/** An absent value passes. */
export function checkType(name: string, value: unknown, ...types: string[]): void {
  if (value !== undefined && !types.includes(typeof value)) {
    throw new CcidError('INVALID_ARGUMENT', `${name} must be a ${types.join(' or a ')}`);
  }
}

/** Refuses a misspelt option, which would otherwise fall back to its default unnoticed. */
export function checkOptions(
  name: string,
  options: unknown,
  known: readonly string[],
  code: ErrorCode = 'INVALID_ARGUMENT',
): void {
  if (typeof options !== 'object' || options === null) {
    throw new CcidError(code, `${name} takes an object of options`);
  }
  for (const key in options) {
    if (!known.includes(key) && (options as Record<string, unknown>)[key] !== undefined) {
      throw new CcidError(
        code,
        `${name} has no option ${shown(key)}; it takes ${known.join(', ')}`,
      );
    }
  }
}
