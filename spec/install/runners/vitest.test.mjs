import { createRequire } from 'node:module';
import { it, vi } from 'vitest';

createRequire(import.meta.url)('./scenarios.cjs').declare(it, {
  fake: () => vi.useFakeTimers(),
  advance: (ms) => vi.advanceTimersByTime(ms),
  restore: () => vi.useRealTimers(),
});
