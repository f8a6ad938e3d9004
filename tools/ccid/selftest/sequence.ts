/** The checks, in order. */
import { listReaders, type ReaderInfo } from '../../../lib/index';
import { checkCard } from './card-checks';
import { descriptorsOf, type PacketSizes, packetSizesOf } from './descriptors';
import { KEYPAD_CHECKS } from './keypad-checks';
import { type GuidedCheck, type Person, unlessSkipped } from './person';
import { checkCardMoves, checkReplugging } from './plug-checks';
import { ACR83_PROMPT_CHECKS, obstacleToPrompts, PROMPT_CHECKS } from './prompt-checks';
import {
  checkBadEscape,
  checkDescriptors,
  checkFirmware,
  checkReadOrder,
  checkReopening,
  checkStatus,
  isAcs,
} from './reader-checks';
import { failed, faultOf, passed, type Run, skipped, timed } from './run';

const NOT_ACS = 'Only the ACR83 and its family have this.';

/** The reader under test. */
export interface Subject {
  info: ReaderInfo;
  descriptors: Buffer;
}

/** Resolves to the reader, if there is just one, even if it cannot be opened. */
export async function checkOpening(run: Run): Promise<Subject | undefined> {
  const { device, vendorId, productId, serial, path, slot = 0, quirks } = run.settings.open;
  const [fault, ms] = await timed(() => faultOf(run.reopen()));
  if (fault?.code === 'INVALID_ARGUMENT') throw fault;
  const [info, another] = !fault
    ? [(await run.opened()).reader.info]
    : device
      ? []
      : await listReaders({ vendorId, productId, serial, path, slot, quirks });
  const subject = info && !another ? { info, descriptors: descriptorsOf(device, info) } : undefined;
  if (subject)
    await run.check('descriptors', () => checkDescriptors(subject.info, sizesOf(subject)));
  await run.check('opening', () =>
    fault
      ? failed(
          fault.message,
          fault.message.includes('ccid doctor') ? '' : "'ccid doctor' looks for the cause.",
        )
      : passed(`${info?.name ?? ''} opened in ${ms} ms.`),
  );
  return subject;
}

/** `person` is the reason why there is none, if there is none. */
export async function checkTheRest(
  run: Run,
  subject: Subject,
  person: Person | string,
): Promise<void> {
  await run.check('reopening', () => checkReopening(run));
  await run.check('status', () => checkStatus(run));
  const hasKeypad = await isAcs(run);
  await run.check('firmware', () => (hasKeypad ? checkFirmware(run) : skipped(NOT_ACS)));
  await run.check('bad escape', () => (hasKeypad ? checkBadEscape(run) : skipped(NOT_ACS)));
  if (typeof person === 'object' && (await (await run.opened()).call('status')) === 'absent')
    await person
      .does('Put a card in. It will not be written to, or sent a PIN.')
      .catch(unlessSkipped);
  const answers = await checkCard(run, sizesOf(subject));
  await run.check('read order', () => checkReadOrder(run));
  if (typeof person === 'string') return run.skip(['guided checks'], person);

  const guide = async (checks: Record<string, GuidedCheck>, obstacle?: string): Promise<void> => {
    if (obstacle) return run.skip(Object.keys(checks), obstacle);
    for (const [name, check] of Object.entries(checks))
      await run.check(name, () => check(run, person));
  };
  await guide({ 'card out and in': checkCardMoves, replugging: checkReplugging });
  await guide(KEYPAD_CHECKS, hasKeypad ? undefined : NOT_ACS);
  const hasPad = (subject.info.descriptor.bPINSupport & 1) !== 0;
  const noPrompts = !hasPad
    ? 'The reader has no PIN pad.'
    : answers
      ? await obstacleToPrompts(run)
      : 'No card answers.';
  await guide(PROMPT_CHECKS, noPrompts);
  await guide(ACR83_PROMPT_CHECKS, hasKeypad ? noPrompts : NOT_ACS);
}

function sizesOf({ descriptors, info }: Subject): PacketSizes {
  return packetSizesOf(descriptors, info.interfaceNumber);
}
