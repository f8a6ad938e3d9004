/// <reference types="node" preserve="true" />
/// <reference lib="esnext.disposable" preserve="true" />
/** `usb-ccid/pcsc`: pcscd's socket, for programs that are linked to libpcsclite. See docs/pcsc.md. */
import '../bundle-check';

export { type PcscOptions, type PcscServer, servePcsc } from './server/server';
