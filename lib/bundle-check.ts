/** The first import of each entry point. It puts the remedy in place of a bundler's obscure error. */
import { CcidError } from './errors';

try {
  require('node:events');
} catch (cause) {
  throw new CcidError(
    'NOT_SUPPORTED',
    "usb-ccid cannot be bundled into an ES module. Leave it out of the bundle (for esbuild, '--external:usb-ccid'), and install it beside the bundle.",
    { cause },
  );
}

// Without an export, our own bundler takes this for CommonJS and runs it too late.
export {};
