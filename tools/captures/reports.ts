/** Rewrites the table of tried readers from the reports in captures/reports. */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Report } from '../ccid/selftest/report';

const FOLDER = resolve(__dirname, '../../captures/reports');
export const PAGE = resolve(__dirname, '../../docs/selftest.md');

export function readReports(): [file: string, report: Report][] {
  return readdirSync(FOLDER)
    .sort()
    .map((file) => [file, JSON.parse(readFileSync(`${FOLDER}/${file}`, 'utf8')) as Report]);
}

/** The page with its last section made anew. */
export function withTriedReaders(page: string, reports: [string, Report][]): string {
  // A report is a stranger's file, so its strings get no say in the page's markup.
  const plain = (text = ''): string => text.replace(/[^\w ,.:=/-]/g, '?');
  const rows = reports.map(([file, { reader, results, versions }]) => {
    const having = (status: string): string[] =>
      results.filter((result) => result.status === status).map(({ check }) => check);
    const cells = [
      reader?.name,
      reader?.id,
      reader?.through,
      `${having('passed').length}${having('skipped').includes('the rest') ? ', interrupted' : ''}`,
      having('failed').join(', ') || 'none',
      versions['usb-ccid'],
      file,
    ];
    return `| ${cells.map(plain).join(' | ')} |\n`;
  });
  const hasHardware = reports.some(([, { reader }]) => reader?.through === 'USB');
  return [
    `${page.split('## Tried readers')[0] ?? ''}## Tried readers\n\n`,
    hasHardware ? '' : '**No report comes from a physical reader yet.**\n\n',
    '<!-- prettier-ignore -->\n',
    '| Reader | Id | Through | Passed | Failed | Version | Report |\n',
    '| --- | --- | --- | --- | --- | --- | --- |\n',
    ...rows,
  ].join('');
}

if (require.main === module)
  writeFileSync(PAGE, withTriedReaders(readFileSync(PAGE, 'utf8'), readReports()));
