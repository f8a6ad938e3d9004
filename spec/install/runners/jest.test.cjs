// With fakeTimers.enableGlobally, one clock is there from the start and stays.
const isGlobal = 'clock' in setTimeout;

require('./scenarios.cjs').declare(it, {
  fake: () => isGlobal || jest.useFakeTimers(),
  advance: (ms) => jest.advanceTimersByTime(ms),
  restore: () => isGlobal || jest.useRealTimers(),
});
