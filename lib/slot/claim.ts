/** Who holds what: slots share their interface, and interfaces share their device. */
import type { RecordOptions } from '../capture/record/recorder';
import { InterruptListener } from '../ccid/interrupt-listener';
import { Lock } from '../ccid/lock';
import type { Notification } from '../ccid/notifications';
import { Pipe, type PipeSettings } from '../ccid/pipe';
import { isListed } from '../discovery/list';
import type { SlotProfile } from '../discovery/profile';
import { CcidError } from '../errors';
import { policyFor } from '../secrets/device-policy';
import type { SecretsPolicy } from '../secrets/policy';
import type { UsbDevice } from '../usb/device';
import { openUsbDevice } from '../usb/open';

/** What a slot hears from its interface's interrupt pipe. */
export interface SlotListener {
  onNotification(notification: Notification): void;
  onPossibleChange(): void;
  /** Nothing will be reported, or not everything. */
  startPolling(): void;
}

/** A slot's share of an open device. */
export interface SlotClaim {
  pipe: Pipe;
  /** The device's, so a hook for one slot covers the others too. */
  secrets: SecretsPolicy;
  /** Starts passing on notifications. */
  listen(listener: SlotListener): void;
  /** The last slot to leave an interface releases it, and the last interface closes the device. */
  release(): Promise<void>;
}

interface OpenInterface {
  pipe: Pipe;
  interrupt?: InterruptListener;
  needsPolling: boolean;
  /** By bSlot. */
  slots: Map<number, SlotListener | undefined>;
}

interface OpenDevice {
  usb: UsbDevice;
  secrets: SecretsPolicy;
  recordingTo: string | undefined;
  lock: Lock;
  interfaces: Map<number, OpenInterface>;
}

type Key = UsbDevice | string;

const devices = new Map<Key, OpenDevice>();

/** The opening or closing under way for each device. They must not overlap. */
const changes = new Map<Key, Promise<unknown>>();

async function inTurn<T>(key: Key, change: () => Promise<T>): Promise<T> {
  const turn = (changes.get(key) ?? Promise.resolve()).then(change, change);
  changes.set(key, turn);
  try {
    return await turn;
  } finally {
    if (changes.get(key) === turn) changes.delete(key);
  }
}

export function claimSlot(
  profile: SlotProfile,
  record: string | RecordOptions | undefined,
): Promise<SlotClaim> {
  const {
    source,
    ccid: { bInterfaceNumber },
    bSlot,
  } = profile;
  const key = isListed(source) ? `${source.bus}:${source.address}` : source;
  return inTurn(key, async () => {
    const { info, bulk } = profile;
    if ('unsupported' in bulk)
      throw new CcidError(
        'UNSUPPORTED_READER',
        `${info.name} is not supported: ${bulk.unsupported}. Use pcscd for it.`,
      );
    const device = devices.get(key) ?? (await openDevice(profile, record));
    devices.set(key, device);
    const closeIfUnused = async (): Promise<void> => {
      if (device.interfaces.size === 0 && devices.delete(key)) await device.usb.close();
    };

    let shared = device.interfaces.get(bInterfaceNumber);
    try {
      if (record !== undefined && fileOf(record) !== device.recordingTo) {
        throw new CcidError(
          'INVALID_ARGUMENT',
          "A recording covers a whole device, and another of this one's slots is already open. Ask for it when opening the first.",
        );
      }
      if (shared?.slots.has(bSlot))
        throw new CcidError(
          'READER_BUSY',
          'This process already has the reader open. Share that Reader, or close it first.',
        );
      shared ??= await claimInterface(device, profile, bulk);
    } catch (error) {
      await closeIfUnused();
      throw error;
    }

    const own = shared;
    own.slots.set(bSlot, undefined);
    return {
      pipe: own.pipe,
      secrets: device.secrets,
      listen: (listener) => listen(device, own, profile, listener),
      release: () =>
        inTurn(key, async () => {
          own.slots.delete(bSlot);
          if (own.slots.size === 0) await releaseInterface(device, bInterfaceNumber, own);
          await closeIfUnused();
        }),
    };
  });
}

function fileOf(record: string | RecordOptions | undefined): string | undefined {
  return typeof record === 'object' ? record.file : record;
}

async function openDevice(
  { source }: SlotProfile,
  record: string | RecordOptions | undefined,
): Promise<OpenDevice> {
  let usb = isListed(source) ? await openUsbDevice(source) : source;
  const secrets = policyFor(usb.descriptors);
  if (record !== undefined) {
    const recorder =
      require('../capture/record/recorder') as typeof import('../capture/record/recorder');
    try {
      usb = await recorder.record(usb, record, secrets);
    } catch (error) {
      await usb.close();
      throw error;
    }
  }
  return { usb, secrets, recordingTo: fileOf(record), lock: new Lock(), interfaces: new Map() };
}

async function claimInterface(
  device: OpenDevice,
  { ccid: { bInterfaceNumber }, quirk, maxPayload, slotCount }: SlotProfile,
  bulk: Pick<PipeSettings, 'bulkOut' | 'bulkIn'>,
): Promise<OpenInterface> {
  await device.usb.claim(bInterfaceNumber);
  const pipe = new Pipe(device.usb, {
    bInterfaceNumber,
    ...bulk,
    slotCount,
    maxPayload,
    packetGapMs: quirk.packetGapMs,
    readAfterWrite: quirk.readAfterWrite,
    recoversByPolling: quirk.asAcsccid,
    laggingSequence: quirk.laggingSequence,
    lock: quirk.oneInterfaceAtATime ? device.lock : new Lock(),
  });
  const claimed: OpenInterface = { pipe, needsPolling: quirk.poll ?? false, slots: new Map() };
  device.interfaces.set(bInterfaceNumber, claimed);
  return claimed;
}

function listen(
  { usb }: OpenDevice,
  own: OpenInterface,
  { ccid, quirk, bSlot, slotCount }: SlotProfile,
  listener: SlotListener,
): void {
  own.slots.set(bSlot, listener);
  const endpoint = quirk.noInterrupt ? undefined : ccid.interruptIn;
  if (!endpoint || own.needsPolling) listener.startPolling();
  if (!endpoint) return;
  own.interrupt ??= new InterruptListener(usb, endpoint, slotCount, {
    onNotification: (notification) =>
      own.slots.forEach((each) => each?.onNotification(notification)),
    onPossibleChange: () => own.slots.forEach((each) => each?.onPossibleChange()),
    onGiveUp: () => {
      own.needsPolling = true;
      own.slots.forEach((each) => each?.startPolling());
    },
  });
}

async function releaseInterface(
  device: OpenDevice,
  bInterfaceNumber: number,
  own: OpenInterface,
): Promise<void> {
  await own.interrupt?.close();
  await own.pipe.close();
  device.interfaces.delete(bInterfaceNumber);
  // It fails when the device has left, and then there is nothing to give back.
  await device.usb.release(bInterfaceNumber).catch(() => undefined);
}
