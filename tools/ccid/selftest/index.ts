import { closeSync, existsSync, mkdtempSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Command } from 'commander';
import { CcidError } from '../../../lib/index';
import { loggerFor, type ReaderOptions, slotOption, withDeviceOptions } from '../options';
import { Exit, interruption, note, print } from '../output';
import { sourceFor } from '../source';
import { type Person, personAtTerminal } from './person';
import { reportOf } from './report';
import { failed, faultOf, REPORT_IT, type Result, Run, type Settings, skipped } from './run';
import { checkOpening, checkTheRest, type Subject } from './sequence';

interface SelftestOptions extends ReaderOptions {
  report?: string;
  unattended?: boolean;
}

export function register(program: Command): void {
  const command = program
    .command('selftest')
    .description('check that a reader works; it writes nothing to a card, and spends no PIN try')
    .option('--report <file>', 'write the results and a recording, for a bug report')
    .option('--unattended', 'leave out the checks that need you at the reader')
    .addOption(slotOption());
  withDeviceOptions(command).action(async (options: SelftestOptions) => {
    const { filter, device } = await sourceFor(options);
    const signal = interruption();
    const settings: Settings = {
      open: { ...filter, slot: options.slot ?? filter.slot, device, signal },
      logger: loggerFor(options),
      onResult: (result) => print(options, result, lineOf(result)),
    };
    const results = await selftest(settings, personFor(options, signal), options.report);
    const count = (status: string): string =>
      `${results.filter((result) => result.status === status).length} ${status}`;
    note(`${['passed', 'failed', 'skipped'].map(count).join(', ')}.`);
    if (options.report !== undefined)
      note(`The report is in ${options.report}. It was sent nowhere.`);
    if (signal.aborted) process.exitCode = Exit.interrupted;
    else if (results.some(({ status }) => status === 'failed')) process.exitCode = Exit.failed;
  });
}

function personFor(
  { unattended, simulate }: SelftestOptions,
  signal: AbortSignal,
): Person | string {
  if (unattended) return '--unattended was given.';
  if (simulate) return 'Nobody can reach a simulated reader.';
  if (!process.stdin.isTTY || !process.stderr.isTTY) return 'They need a terminal.';
  return personAtTerminal(signal);
}

function lineOf({ status, check, text, remedy }: Result): string {
  return `${status.padEnd(9)}${`${check}:`.padEnd(18)} ${text}${remedy ? ` ${remedy}` : ''}`;
}

/** The report is written however the run ends, Ctrl-C included. */
export async function selftest(
  settings: Settings,
  person: Person | string,
  reportFile?: string,
): Promise<Result[]> {
  // Better to fail now than after the person's minutes of work.
  if (reportFile !== undefined)
    writing(() => {
      const isNew = !existsSync(reportFile);
      closeSync(openSync(reportFile, 'a'));
      if (isNew) rmSync(reportFile);
    });
  const folder = reportFile === undefined ? undefined : mkdtempSync(join(tmpdir(), 'ccid-'));
  const run = new Run({
    ...settings,
    recordingFor: folder === undefined ? undefined : (number) => join(folder, String(number)),
  });
  let subject: Subject | undefined;
  try {
    subject = await checkOpening(run);
    if (!subject || !run.openings[0]?.opening) return run.results;
    const fault = await faultOf(checkTheRest(run, subject, person));
    if (fault) await run.check('the rest', () => failed(fault.message, REPORT_IT));
    return run.results;
  } catch (error) {
    if (!(error instanceof CcidError) || error.code !== 'ABORTED') throw error;
    const result = { check: 'the rest', ...skipped('The selftest was interrupted.'), ms: 0 };
    settings.onResult(result);
    run.results.push(result);
    return run.results;
  } finally {
    await run.close();
    if (reportFile !== undefined && run.results.length > 0) {
      const text = `${JSON.stringify(reportOf(run, subject), undefined, 1)}\n`;
      writing(() => writeFileSync(reportFile, text));
    }
    if (folder !== undefined) rmSync(folder, { recursive: true });
  }
}

function writing(action: () => void): void {
  try {
    action();
  } catch (cause) {
    const message = `Cannot write the report: ${(cause as Error).message}`;
    throw new CcidError('FILE_ERROR', message, { cause });
  }
}
