/** `--mask` and `--mask-response`: the command line's way to give the driver a mask hook. */
import { type Command, InvalidArgumentError } from 'commander';
import type { MaskHook } from '../../lib/index';
import { hex } from './output';

export interface MaskOptions {
  mask?: RegExp[];
  maskResponse?: RegExp[];
}

export function withMaskOptions(command: Command): Command {
  return command
    .option(
      '--mask <header>',
      'also mask the data of commands that start so, such as 805A or xxDB3F; repeatable',
      addPattern,
    )
    .option('--mask-response <header>', 'the same for their responses', addPattern);
}

function addPattern(text: string, patterns: RegExp[] = []): RegExp[] {
  const digits = text.replace(/[\s:,]/g, '');
  // 0x80 would be taken for two bytes, and so leave unmasked what was meant.
  if (/(^|[\s:,])0x[0-9a-f]{2}/i.test(text) || !/^([0-9a-fx]{2}){1,4}$/i.test(digits))
    throw new InvalidArgumentError('Give 1 to 4 bytes in hex, without 0x, and x for any digit.');
  return [...patterns, new RegExp(`^${digits.replace(/x/gi, '.')}`, 'i')];
}

export function hookFor({ mask = [], maskResponse = [] }: MaskOptions): MaskHook | undefined {
  if (mask.length + maskResponse.length === 0) return undefined;
  return ({ cla, ins, p1, p2 }) => {
    const header = [cla, ins, p1, p2].map((byte) => hex(byte)).join('');
    const fits = (pattern: RegExp): boolean => pattern.test(header);
    return { command: mask.some(fits), response: maskResponse.some(fits) };
  };
}
