// Lets mocha load TypeScript: from the build of this `npm test`, or else through ts-node.
const { readFileSync } = require('node:fs');
const path = require('node:path');

const root = path.resolve(__dirname, '../..');
const build = process.env.USB_CCID_BUILD;

if (build) {
  require.extensions['.ts'] = (module, file) => {
    const compiled = path.join(build, 'dist', path.relative(root, file).replace(/ts$/, 'js'));
    module._compile(readFileSync(compiled, 'utf8'), file);
  };
} else {
  require('ts-node/register');
}

// Mocha gives a worker one second to exit. A handler lets it finish writing its coverage.
if (process.env.MOCHA_WORKER_ID) process.once('SIGTERM', () => process.exit(1));
