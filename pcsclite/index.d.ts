import pcsclite = require('usb-ccid/pcsclite');
export = pcsclite;
