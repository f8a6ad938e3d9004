/** Status words in plain language, after ISO/IEC 7816-4, section 5.6. */

const EXACT: Record<number, string | undefined> = {
  0x9000: 'success',
  0x6281: 'part of the returned data may be corrupted',
  0x6282: 'end of file reached early',
  0x6283: 'selected file is deactivated',
  0x6285: 'selected file is terminated',
  0x6300: 'verification failed',
  0x6381: 'file filled up by the last write',
  0x6581: 'memory failure',
  0x6700: 'wrong length',
  0x6881: 'logical channel not supported',
  0x6882: 'secure messaging not supported',
  0x6883: 'last command of the chain expected',
  0x6884: 'command chaining not supported',
  0x6981: 'command does not suit the file structure',
  0x6982: 'security status not satisfied',
  0x6983: 'authentication method blocked',
  0x6984: 'reference data not usable',
  0x6985: 'conditions of use not satisfied',
  0x6986: 'no file selected',
  0x6987: 'secure messaging objects missing',
  0x6988: 'secure messaging objects incorrect',
  0x6a80: 'incorrect data field',
  0x6a81: 'function not supported',
  0x6a82: 'file or application not found',
  0x6a83: 'record not found',
  0x6a84: 'not enough memory in the file',
  0x6a86: 'incorrect P1-P2',
  0x6a87: 'Nc does not suit P1-P2',
  0x6a88: 'referenced data not found',
  0x6a89: 'file already exists',
};

const BY_SW1: Record<number, string | undefined> = {
  0x62: 'warning, memory unchanged',
  0x63: 'warning, memory changed',
  0x64: 'execution error, memory unchanged',
  0x65: 'execution error, memory changed',
  0x66: 'security error',
  0x67: 'wrong length',
  0x68: 'function in CLA not supported',
  0x69: 'command not allowed',
  0x6a: 'wrong parameters',
  0x6b: 'wrong P1-P2',
  0x6d: 'instruction not supported',
  0x6e: 'class not supported',
  0x6f: 'no precise diagnosis',
};

/** What a status word means in ISO 7816-4, in a few words: `file or application not found`. */
export function describeStatusWord(sw: number): string {
  const [sw1, sw2] = [sw >> 8, sw & 0xff];
  if (sw1 === 0x61) return `${sw2 || 256} more bytes available`;
  if (sw1 === 0x6c) return `wrong Le, ${sw2 || 256} bytes available`;
  if (sw >> 4 === 0x63c) return `tries left: ${sw & 0x0f}`;
  return EXACT[sw] ?? BY_SW1[sw1] ?? (sw1 >> 4 === 9 ? 'application status' : 'not a status word');
}
