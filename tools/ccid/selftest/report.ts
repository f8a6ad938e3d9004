/** The file for a bug report. docs/selftest.md says what it holds, and what it never does. */
import { readFileSync, realpathSync, statSync } from 'node:fs';
import { release } from 'node:os';
import { gzipSync } from 'node:zlib';
import type { Quirk, ReaderInfo } from '../../../lib/index';
import { usbId } from '../source';
import { SYSFS } from './descriptors';
import type { JournalEntry } from './opening';
import type { Result, Run } from './run';
import type { Subject } from './sequence';

export interface Report {
  report: 'usb-ccid selftest 1';
  versions: Record<'usb-ccid' | 'usb' | 'node' | 'kernel' | 'arch', string>;
  /** Absent if no reader was found. */
  reader?: {
    name: string;
    id: string;
    slot: number;
    through: 'USB' | 'USB/IP' | 'QEMU' | 'simulator';
    /** The device descriptor and the configuration, in hex. */
    descriptors: string;
  };
  results: Result[];
  /** One that failed has no journal. `recording` is pcapng, gzipped, in base64. */
  openings: { quirks: readonly Quirk[]; journal?: JournalEntry[]; recording: string }[];
}

export function reportOf(run: Run, subject: Subject | undefined): Report {
  const versionOf = (name: string): string =>
    (require(`${name}/package.json`) as { version: string }).version;
  return {
    report: 'usb-ccid selftest 1',
    versions: {
      'usb-ccid': versionOf('usb-ccid'),
      usb: versionOf('usb'),
      node: process.versions.node,
      kernel: release(),
      arch: process.arch,
    },
    reader: subject && {
      name: subject.info.name,
      id: usbId(subject.info),
      slot: subject.info.slot,
      through: routeOf(subject.info),
      descriptors: subject.descriptors.toString('hex'),
    },
    // The driver's messages name the readers that it could have meant.
    results: run.results.map((result) => ({
      ...result,
      text: result.text.replace(/serial .*?(?=, (path|slot) \d)/g, 'serial left out'),
    })),
    openings: run.openings.flatMap(({ opening, quirks, recording: file = '' }) => {
      if (opening?.traffic.hasStrayData || !statSync(file, { throwIfNoEntry: false })?.size)
        return [];
      const recording = gzipSync(readFileSync(file)).toString('base64');
      return { quirks, journal: opening?.journal, recording };
    }),
  };
}

function routeOf({ name, path }: ReaderInfo): NonNullable<Report['reader']>['through'] {
  if (path === undefined) return 'simulator';
  if (name.startsWith('QEMU')) return 'QEMU';
  return realpathSync(`${SYSFS}/usb${parseInt(path)}`).includes('/vhci_hcd') ? 'USB/IP' : 'USB';
}
