/** Sorts a capture's packets by device, and notices when an address passes to another. */
import { ClassRequest } from '../../ccid/messages';
import { CcidError } from '../../errors';
import { DIRECTION_IN, TransferType } from '../../usb/descriptors';
import type { ControlSetup } from '../../usb/device';
import { type Packet, UrbStatus } from '../formats/urb';
import { StandardRequest } from './enumeration';
import type { CcidEvent } from './events';
import { ObservedDevice } from './observed-device';

const CLASS_TO_INTERFACE = 0x21;

/** With this request the host tells a hub that it has seen a device come or go at a port. */
const CLEAR_PORT_CONNECTION = { bmRequestType: 0x23, bRequest: 1, wValue: 16 };

/** More control transfers than this are pending only if their completions were not captured. */
const MAX_PENDING_SETUPS = 256;

/** A bus has 127 addresses; a reader that is plugged in again counts again. */
const MAX_DEVICES = 16_384;

type Emit = (event: CcidEvent, device: ObservedDevice) => void;

export class ObservedBus {
  /** In order of appearance. Of those that have left, only the ones that may matter. */
  readonly devices = new Set<ObservedDevice>();
  readonly #present = new Map<number, ObservedDevice>();
  readonly #setups = new Map<string, ControlSetup>();
  readonly #emit: Emit;

  constructor(emit: Emit) {
    this.#emit = emit;
  }

  take(packet: Packet): void {
    const { transferType, address } = packet.urb;
    if (transferType === TransferType.control) this.#control(packet);
    else if (transferType !== TransferType.isochronous && address !== 0) {
      this.#deviceOf(packet).transfer(packet);
    }
  }

  #control(packet: Packet): void {
    const { bus, address, id, completion, status, data } = packet.urb;
    const key = `${bus}.${address}.${id}`;
    if (packet.urb.setup && !completion) {
      if (this.#setups.size >= MAX_PENDING_SETUPS) this.#setups.clear();
      this.#setups.set(key, packet.urb.setup);
      return;
    }
    const setup = completion ? this.#setups.get(key) : undefined;
    if (!setup) return;
    this.#setups.delete(key);
    const { bmRequestType, bRequest, wValue } = setup;
    if (bmRequestType === 0 && bRequest === StandardRequest.SET_ADDRESS) this.#forget(bus, wValue);
    if (address === 0) return;
    if (isPortChange(setup)) {
      // A capture does not say which device is at which port.
      for (const device of this.#present.values())
        if (device.bus === bus) device.mayHaveLeft(packet.time);
    }
    if (isCcidRequest(setup)) this.#deviceOf(packet).classRequest(packet, setup);
    if (bmRequestType !== DIRECTION_IN || bRequest !== StandardRequest.GET_DESCRIPTOR) return;
    if (status !== UrbStatus.ok) return;
    if (this.#deviceOf(packet).descriptors.contradicts(wValue, data)) this.#forget(bus, address);
    this.#deviceOf(packet).descriptors.learn(wValue, data);
  }

  #deviceOf({ packet, urb: { bus, address } }: Packet): ObservedDevice {
    let device = this.#present.get(keyOf(bus, address));
    if (!device) {
      if (this.devices.size >= MAX_DEVICES)
        throw new CcidError(
          'INVALID_CAPTURE',
          `By packet ${packet} the capture has more than ${MAX_DEVICES} devices, which is the limit. Cut it with editcap.`,
        );
      device = new ObservedDevice(bus, address, packet, this.#emit);
      this.#present.set(keyOf(bus, address), device);
      this.devices.add(device);
    }
    return device;
  }

  #forget(bus: number, address: number): void {
    const device = this.#present.get(keyOf(bus, address));
    if (device && !device.isReader && !device.unreadable) this.devices.delete(device);
    this.#present.delete(keyOf(bus, address));
  }
}

function keyOf(bus: number, address: number): number {
  return bus * 0x1_0000 + address;
}

function isCcidRequest({ bmRequestType, bRequest }: ControlSetup): boolean {
  const isOut = bRequest === ClassRequest.ABORT;
  const isIn =
    bRequest === ClassRequest.GET_CLOCK_FREQUENCIES || bRequest === ClassRequest.GET_DATA_RATES;
  return (isOut || isIn) && bmRequestType === (CLASS_TO_INTERFACE | (isIn ? DIRECTION_IN : 0));
}

function isPortChange({ bmRequestType, bRequest, wValue }: ControlSetup): boolean {
  const wanted = CLEAR_PORT_CONNECTION;
  return (
    bmRequestType === wanted.bmRequestType &&
    bRequest === wanted.bRequest &&
    wValue === wanted.wValue
  );
}
