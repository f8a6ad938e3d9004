/** Time, without `performance` and `node:timers/promises`, which are slow to load. */

/** Milliseconds on a monotonic clock. */
export function now(): number {
  return process.uptime() * 1000;
}

export function delay(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
