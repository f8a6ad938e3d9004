const { it, mock } = require('node:test');

require('./scenarios.cjs').declare(it, {
  fake: () => mock.timers.enable(),
  advance: (ms) => mock.timers.tick(ms),
  restore: () => mock.timers.reset(),
});
