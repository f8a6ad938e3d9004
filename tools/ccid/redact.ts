/** Keeps a PIN or an APDU that was typed in the wrong place out of the message that says so. */
import { existsSync } from 'node:fs';

const SHORTEST_PIN = 4;

export function hasExtension(name: string): boolean {
  return /\.[a-z]\w*$/i.test(name) && !/\.[0-9a-f]{2}$/i.test(name);
}

/** Mostly hex digits, with room for a slip such as the letter O. */
export function looksLikeHex(text: string): boolean {
  const characters = text.replace(/0x|[\s:,.h-]/gi, '');
  const others = characters.replace(/[0-9a-f]/gi, '').length;
  return (
    characters.length >= SHORTEST_PIN &&
    others <= characters.length / 4 &&
    /\d/.test(characters) &&
    !hasExtension(text)
  );
}

function mayBeSecret(text: string): boolean {
  const hasPin = /\d{4}/.test(text) && !hasExtension(text) && !text.includes('/');
  return (hasPin || looksLikeHex(text)) && !existsSync(text);
}

/** The message with every argument that may be a PIN replaced by its number. */
export function redacted(message: string, args: readonly string[]): string {
  return [...args.entries()]
    .map(([i, argument]) => ({ number: i + 1, value: argument.replace(/^--?[a-z-]+=/i, '') }))
    .filter(({ value }) => mayBeSecret(value))
    .sort((a, b) => b.value.length - a.value.length)
    .reduce((text, { number, value }) => text.replaceAll(value, `<argument ${number}>`), message)
    .replace(/(unknown option '[^=]*)=.*'/s, "$1'");
}
