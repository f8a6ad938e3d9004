/**
 * On whose account a command is sent. A recording holds the application to its commands and leaves
 * the driver free in its own, and the bytes alone cannot tell them apart: both may ask for the
 * firmware version, or send the same GET DATA.
 *
 * The origin is kept beside the buffer that is written, not passed to `UsbDevice.write`, so that it
 * gets through a caller's own wrapper around a replay.
 */

/** `adapted` is the application's PIN entry, with some fields chosen by the driver to suit the pad. */
export type Origin = 'application' | 'adapted' | 'driver';

const origins = new WeakMap<Buffer, Origin>();

export function withOrigin(data: Buffer, origin: Origin): Buffer {
  if (origin !== 'application') origins.set(data, origin);
  return data;
}

export function originOf(data: Buffer): Origin {
  return origins.get(data) ?? 'application';
}
