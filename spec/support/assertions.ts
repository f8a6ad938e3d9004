import { expect } from 'chai';
import { CcidError } from '../../lib/errors';

/** Bytes from hex with any spacing. */
export const bytes = (text) => Buffer.from(text.replace(/\s/g, ''), 'hex');

/** Makes a fast-check run repeatable. */
export const seeded = (numRuns = 200) => ({ seed: 7816, numRuns });

function check(error, code, message) {
  if (!(error instanceof CcidError)) throw error;
  expect(error.code, error.message).to.equal(code);
  if (message) expect(error.message).to.match(message);
  return error;
}

/** Asserts that `action` throws a CcidError with this code, and returns the error. */
export function throwsCode(action, code, message?) {
  try {
    action();
  } catch (error) {
    return check(error, code, message);
  }
  return expect.fail(`expected ${code}, but nothing was thrown`);
}

/** Asserts that `promise` rejects with a CcidError with this code, and resolves to the error. */
export function rejectsCode(promise, code, message?) {
  return promise.then(
    () => expect.fail(`expected ${code}, but the promise resolved`),
    (error) => check(error, code, message),
  );
}

/** Runs a parser on arbitrary input: a value or a CcidError passes, anything else is thrown on. */
export function valueOrCcidError(action) {
  try {
    action();
  } catch (error) {
    if (!(error instanceof CcidError)) throw error;
  }
}
