/** The driver's messages name its options and CCID's fields. Someone at the command line has flags. */

const REWORDINGS: [RegExp, string][] = [
  [/Pass \{ chain: true \}(.* at a time\.).*/s, 'Use --chain$1'],
  [/send with \{ raw: true \}/, 'use --raw'],
  [/; if the command holds a nonce, use ignoreData/, ''],
  [/waitForCard\(\) waits/, '--wait waits'],
  [/ Connect again for a new Card\./, ''],
  [/with transmit\(\)/, "with 'ccid send'"],
  [/ Send another reader's with escape\(\)\./, ''],
  [/the 'level' option/, '--level'],
  [/ask for it to be fitted/, 'use --fit'],
  [
    /by vendorId and productId, serial or (path|index \(--reader on the command line\))/,
    'with --reader',
  ],
  [/ \((bPINSupport is \w+|dwMaxCCIDMessageLength)\)/, ''],
  [/^wPINMaxExtraDigit: (.*)/s, '$1. Change --length, --min-length or --max-length.'],
  [
    /^bmPINBlockString: the block size is 0, which means a PIN of variable length, and this pad cannot take one/,
    'This pad cannot take a PIN of variable length',
  ],
  [/^bmPINBlockString: (.*)/s, '$1. Change --length or --max-length.'],
  [/^(bm?[A-Z]\w+|abPINApdu): /, ''],
  [/^The length of an OpenPGP PIN/, '--length'],
  [/^The PIN reference/, '--reference'],
  [/^timeoutMs\b/, '--timeout'],
  [/^path must/, '--socket must'],
  [/^(format|length|reference|language|voltage|protocol|slot|port|host)(?= must| has)/, '--$1'],
  [/'(length|reference|unblock)'/g, '--$1'],
];

/** Those whose flag is the same name with dashes. */
const OPTIONS = /'?\b(minLength|maxLength|entrySeconds|endOn|echoPosition)\b'?/g;

export function inFlags(message: string): string {
  return REWORDINGS.reduce((text, [from, to]) => text.replace(from, to), message).replace(
    OPTIONS,
    (_, name: string) => `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`,
  );
}
