import { Parser } from 'binary-parser';

/**
 * binary-parser adds `$parent` and `$root` to its result and then deletes them, which makes V8 turn
 * the object into a hash table. Setters that keep nothing avoid that, and most of a parse's time.
 */
function Fields(): void {
  // The parser adds them.
}
for (const name of ['$parent', '$root']) {
  Object.defineProperty(Fields.prototype, name, { set: () => undefined });
}

/** A parser for a layout that comes with every packet or message. */
export function frequentLayout(): Parser {
  return new Parser().create(Fields);
}
