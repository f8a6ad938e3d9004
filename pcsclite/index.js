module.exports = require('usb-ccid/pcsclite');
