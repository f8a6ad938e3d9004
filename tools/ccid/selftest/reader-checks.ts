/** The checks that need neither a card nor a person. */
import { CcidError, type ReaderInfo } from '../../../lib/index';
import { hex } from '../output';
import type { PacketSizes } from './descriptors';
import type { Opening } from './opening';
import { failed, faultOf, passed, REPORT_IT, type Run, skipped, timed, type Verdict } from './run';

const POLLS = 20;
const FIRMWARE_REQUEST = '0400000000';

/** Read key, with at least 2 digits and at most 1. A reader that takes it all the same prompts for a second. */
const BAD_READ_KEY = '0600060000 01 01 02 0e 10 01';

export function checkDescriptors(
  { descriptor: d, unsupported }: ReaderInfo,
  sizes: PacketSizes,
): Verdict {
  if (unsupported) return failed(`The driver cannot run it: ${unsupported}.`, 'Use pcscd for it.');
  const interrupt = sizes.interrupt
    ? `${sizes.interrupt} on the interrupt pipe`
    : 'no interrupt pipe';
  return passed(
    `${d.level} level, ${d.dwDataRate} to ${d.dwMaxDataRate} bit/s, messages of ${d.dwMaxCCIDMessageLength} bytes, ` +
      `dwMaxIFSD ${d.dwMaxIFSD}, wLcdLayout ${hex(d.wLcdLayout, 4)}, bPINSupport ${hex(d.bPINSupport)}; ` +
      `packets of ${sizes.out ?? 0} bytes out and ${sizes.in ?? 0} in, ${interrupt}.`,
  );
}

export async function checkReopening(run: Run): Promise<Verdict> {
  for (let i = 0; i < 2; i++) await (await run.reopen()).call('status');
  return passed('It was closed and opened twice more, and answered each time.');
}

export async function checkStatus(run: Run): Promise<Verdict> {
  const [seen, ms] = await timed(async () => poll(await run.opened()));
  if (seen.size > 1)
    return failed(
      `Left alone, the slot was ${[...seen].join(' and ')} by turns.`,
      'Push the card right in, or take it out, and run again.',
    );
  return passed(`The card is ${[...seen].join()}; ${(ms / POLLS).toFixed(1)} ms a poll.`);
}

async function poll(opening: Opening): Promise<Set<string>> {
  const seen = new Set<string>();
  for (let i = 0; i < POLLS; i++) seen.add(await opening.call('status'));
  return seen;
}

/** Run it after the card's checks: a reader that minds the early read might not get over it. */
export async function checkReadOrder(run: Run): Promise<Verdict> {
  const strictly = async (opening: Opening): Promise<void> => {
    await poll(opening);
    if (opening.traffic.neededLateRead) throw new CcidError('TIMEOUT', 'The early read failed.');
  };
  const late = await run.worksWith({ readAfterWrite: true }, strictly);
  const early = await run.worksWith({ readAfterWrite: false }, strictly);
  if (early && late) return passed('It answers with the read before the write, and after it.');
  if (!early && !late) return failed('It no longer answers either way.', REPORT_IT);
  const text = `It answers only with the read ${early ? 'before' : 'after'} the write`;
  if (await run.worksWith({}, strictly))
    return passed(`${text}, which is the driver's way with it.`);
  return run.failure(`${text}, which is not the driver's first choice.`, { readAfterWrite: late });
}

/** Whether the reader has the ACR83's commands. The driver sends none to a reader that has not. */
export async function isAcs(run: Run): Promise<boolean> {
  const fault = await faultOf((await run.opened()).call('firmwareVersion'));
  return fault?.code !== 'NOT_SUPPORTED' || fault.bError !== undefined;
}

export async function checkFirmware(run: Run): Promise<Verdict> {
  const opening = await run.opened();
  const reply = (await opening.call('escape', { data: FIRMWARE_REQUEST })).toString('hex');
  try {
    return passed(`Version ${await opening.call('firmwareVersion')}, from the reply ${reply}.`);
  } catch (error) {
    if (!(error instanceof CcidError) || error.code === 'ABORTED') throw error;
    return failed(`${error.message} The reply was ${reply || 'empty'}.`, REPORT_IT);
  }
}

export async function checkBadEscape(run: Run): Promise<Verdict> {
  const opening = await run.opened();
  if (await faultOf(opening.call('firmwareVersion')))
    return skipped('A good escape fails as well.');
  const asking = opening.call('escape', { data: BAD_READ_KEY });
  const fault = await faultOf(asking);
  if (fault?.bError !== undefined)
    return passed(`A bad parameter gives the slot error ${hex(fault.bError)}.`);
  const status = (await asking).toString('hex', 3, 5);
  return status
    ? passed(`A bad parameter gives the status ${status}.`)
    : skipped('The reply has no status.');
}
