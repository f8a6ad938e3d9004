import { expect } from 'chai';
import { simulate } from '../../lib/simulator/index';
import { loadFailure, translate } from '../../lib/usb/libusb-errors';

describe("libusb's errors", () => {
  it('are read in both numberings', () => {
    const entry = { path: '1-2', bus: 1, address: 9, descriptors: simulate().descriptors };
    const codes = [-4, 5, -3, -6, 4, -1].map(
      (errno) => translate(Object.assign(new Error('LIBUSB'), { errno }), entry).code,
    );
    expect(codes).to.deep.equal([
      'READER_REMOVED',
      'READER_REMOVED',
      'ACCESS_DENIED',
      'READER_BUSY',
      'USB_ERROR',
      'USB_ERROR',
    ]);
  });

  it('tell a missing libudev from other failures to load', () => {
    expect(loadFailure(new Error('libudev.so.1: cannot open shared object file')).code).to.equal(
      'NO_LIBUDEV',
    );
    expect(loadFailure(new Error('No native build was found\nloaded from')).message).to.match(
      /\(No native build was found\)/,
    );
  });

  it('say how to compile where no prebuilt binary fits', () => {
    for (const reason of [
      "/lib/arm-linux-gnueabihf/libc.so.6: version `GLIBC_2.34' not found (required by node.napi.armv7.node)",
      'No native build was found for platform=linux arch=riscv64',
    ]) {
      const { code, message } = loadFailure(new Error(reason));
      expect(code).to.equal('USB_UNAVAILABLE');
      expect(message)
        .to.include(reason)
        .and.match(/libudev-dev.*npm rebuild usb/);
    }
  });
});
