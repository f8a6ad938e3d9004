const sinon = require('sinon');

require('./scenarios.cjs').declare(it, {
  fake: () => sinon.useFakeTimers(),
  advance: (ms) => sinon.clock.tick(ms),
  restore: () => sinon.restore(),
});
