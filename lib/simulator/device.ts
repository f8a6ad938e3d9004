/** The simulated reader as its two users see it: a USB device to the driver, a prop to the test. */
import { EventEmitter } from 'node:events';
import { checkInteger } from '../arguments';
import { EMPTY, hex } from '../bytes';
import { ClassRequest } from '../ccid/messages';
import { soon } from '../clock';
import { CcidError } from '../errors';
import type { ControlSetup, UsbDescriptors, UsbDevice } from '../usb/device';
import { SimulatedCard, simulateCard } from './card/card';
import type { Abilities } from './core/abilities';
import { type InEndpoint, stalled } from './core/endpoint';
import { CcidInterface } from './core/interface';
import type { Firmware } from './core/slot';
import { type Fault, FaultSchedule } from './faults';
import { type Blueprint, endpointsOf } from './model';
import { type Keypad, LCD_COLUMNS, Pad } from './pad/keypad';

/** The events of a {@link SimulatedReader}. Nothing in them is masked. */
export interface SimulatedReaderEvents {
  /** A whole CCID message has come from the host. */
  command: [message: Buffer];
  /** The reader has a whole CCID message for the host, which a fault may yet lose or cut. */
  reply: [message: Buffer];
  /** The display has changed. */
  lcd: [lines: readonly [string, string]];
  /** A prompt is waiting and no key is queued. It comes at most once for each prompt. */
  keypad: [];
  /** The reader has been unplugged. */
  unplug: [];
}

const CLASS_REQUEST_OUT = 0x21;
const CLASS_REQUEST_IN = 0xa1;

/** Answers that come at once would otherwise keep a caller's timers and signals from ever running. */
const READS_PER_TURN = 1000;

const nextTurn = (): Promise<void> => new Promise((resolve) => soon(resolve));

/** An interface's claim is `lost` from an unplugging until the next claim. */
interface Port {
  ccid: CcidInterface;
  claim: 'free' | 'held' | 'lost';
}

function removed(): CcidError {
  return new CcidError('READER_REMOVED', 'The simulated reader was unplugged');
}

/** Runs `action` at once, and turns what it throws into a rejection. */
function attempt<T>(action: () => T | Promise<T>): Promise<T> {
  return new Promise((resolve) => resolve(action()));
}

/** A USB smart card reader in software. Give it to `openReader` as `device`, or to `serveUsbIp`. */
export class SimulatedReader extends EventEmitter<SimulatedReaderEvents> implements UsbDevice {
  /** The device's descriptors and strings. */
  readonly descriptors: UsbDescriptors;
  /** The keys. */
  readonly keypad: Keypad = { press: (...keys) => this.#pad.press(keys) };

  readonly #faults = new FaultSchedule();
  readonly #pad = new Pad(
    () => this.emit('lcd', this.lcd),
    () => this.emit('keypad'),
  );
  readonly #ports: Port[];
  /** By address. The OUT endpoints have no `source`. */
  readonly #endpoints = new Map<number, { port: Port; source?: InEndpoint }>();
  readonly #dataRates: Buffer;
  #plugged = true;
  #reads = 0;

  /** @internal */
  constructor(blueprint: Blueprint, firmware: (pad: Pad, abilities: Abilities) => Firmware) {
    super();
    this.descriptors = blueprint.descriptors;
    this.#dataRates = blueprint.dataRates;
    const report = (event: 'command' | 'reply', message: Buffer): void => {
      if (this.listenerCount(event) > 0) this.emit(event, Buffer.from(message));
    };
    this.#ports = blueprint.interfaces.map((abilities, n) => {
      const ccid = new CcidInterface(
        abilities,
        firmware(this.#pad, abilities),
        this.#faults,
        report,
      );
      const port: Port = { ccid, claim: 'free' };
      const { bulkOut, bulkIn, interruptIn } = endpointsOf(n);
      this.#endpoints.set(bulkOut, { port }).set(bulkIn, { port, source: ccid.bulk.in });
      if (blueprint.interrupt) this.#endpoints.set(interruptIn, { port, source: ccid.interrupt });
      return port;
    });
  }

  /** The card in slot 0, if there is one. */
  get card(): SimulatedCard | undefined {
    return this.#ports[0]?.ccid.slots[0]?.card;
  }

  /** The two lines of the display, 16 characters each. */
  get lcd(): readonly [string, string] {
    const { text } = this.#pad;
    return [text.slice(0, LCD_COLUMNS), text.slice(LCD_COLUMNS)];
  }

  /** @internal */
  get plugged(): boolean {
    return this.#plugged;
  }

  /** Puts a card in, in place of any that is there. Slots are numbered across all interfaces. */
  insert(card: SimulatedCard = simulateCard(), slot = 0): void {
    if (!(card instanceof SimulatedCard)) {
      throw new CcidError('INVALID_ARGUMENT', 'The card must come from simulateCard()');
    }
    this.remove(slot);
    this.#setCard(slot, card);
  }

  /** Takes the card out, if there is one. */
  remove(slot = 0): void {
    this.#setCard(slot, undefined);
  }

  /** Pulls the cable: pending transfers reject, cards lose power, and unread replies are gone. */
  unplug(): void {
    if (!this.#plugged) return;
    this.#plugged = false;
    for (const port of this.#ports) {
      if (port.claim === 'held') port.claim = 'lost';
      port.ccid.disconnect(removed());
    }
    this.#pad.show('');
    this.emit('unplug');
  }

  /** Plugs the reader back in, after which it can be opened again. */
  plug(): void {
    if (this.#plugged) return;
    this.#plugged = true;
    for (const { ccid } of this.#ports) ccid.connect();
  }

  /** Schedules faults. Each strikes at its next opportunity, unless it says otherwise. */
  inject(...faults: Fault[]): void {
    this.#faults.add(faults);
  }

  /** Drops the faults that have yet to strike. */
  clearFaults(): void {
    this.#faults.clear();
  }

  /** For the driver: takes an interface. */
  claim(interfaceNumber: number): Promise<void> {
    return attempt(() => {
      const port = this.#port(interfaceNumber);
      if (port.claim === 'held') {
        throw new CcidError('READER_BUSY', 'The simulated reader is already open; close it first');
      }
      port.claim = 'held';
    });
  }

  /** For the driver: gives an interface back. */
  release(interfaceNumber: number): Promise<void> {
    return attempt(() => {
      this.#port(interfaceNumber).claim = 'free';
    });
  }

  /** For the driver: runs ABORT or GET_DATA_RATES. Any other request stalls. */
  control({ bmRequestType, bRequest, wValue, wIndex, wLength }: ControlSetup): Promise<Buffer> {
    return attempt(() => {
      const { ccid } = this.#claimed(this.#port(wIndex));
      if (bmRequestType === CLASS_REQUEST_OUT && bRequest === ClassRequest.ABORT) {
        if (!ccid.slots[wValue & 0xff]) throw stalled();
        ccid.abort(wValue & 0xff, wValue >> 8);
        return EMPTY;
      }
      const wantsRates =
        bmRequestType === CLASS_REQUEST_IN && bRequest === ClassRequest.GET_DATA_RATES;
      if (!wantsRates || this.#dataRates.length === 0) throw stalled();
      return this.#dataRates.subarray(0, wLength);
    });
  }

  /** For the driver: runs a bulk OUT transfer. */
  write(endpoint: number, data: Buffer): Promise<number> {
    return attempt(() => {
      const { port, source } = this.#endpoint(endpoint);
      if (source) throw new CcidError('USB_ERROR', `Endpoint ${hex(endpoint)}h cannot be written`);
      port.ccid.write(data);
      return data.length;
    });
  }

  /** For the driver: runs a bulk or interrupt IN transfer. */
  read(endpoint: number, length: number): Promise<Buffer> {
    return attempt(() => {
      const { source } = this.#endpoint(endpoint);
      if (!source) throw new CcidError('USB_ERROR', `Endpoint ${hex(endpoint)}h cannot be read`);
      const reading = source.read(length);
      return ++this.#reads % READS_PER_TURN === 0 ? reading.finally(nextTurn) : reading;
    });
  }

  /** For the driver: ends the endpoint's pending transfer. */
  cancel(endpoint: number): void {
    this.#endpoints.get(endpoint)?.source?.cancel();
  }

  /** For the driver: clears a stall. */
  clearHalt(endpoint: number): Promise<void> {
    return attempt(() => {
      const { port, source } = this.#endpoint(endpoint);
      if (source) source.clearHalt();
      else port.ccid.bulk.clearOutHalt();
    });
  }

  /** For the driver: ends transfers, claims and timers. Card power and unread replies stay. */
  close(): Promise<void> {
    return attempt(() => {
      for (const { source } of this.#endpoints.values()) source?.cancel();
      for (const port of this.#ports) {
        port.claim = 'free';
        port.ccid.settle();
      }
    });
  }

  #setCard(slot: number, card: SimulatedCard | undefined): void {
    const all = this.#ports.flatMap(({ ccid }) => ccid.slots.map((_, bSlot) => ({ ccid, bSlot })));
    const found = all[checkInteger('slot', slot, 0, all.length - 1)];
    found?.ccid.setCard(found.bSlot, card);
  }

  #port(interfaceNumber: number): Port {
    if (!this.#plugged) throw removed();
    const port = this.#ports[interfaceNumber];
    if (port) return port;
    throw new CcidError('USB_ERROR', `The simulated reader has no interface ${interfaceNumber}`);
  }

  #endpoint(address: number): { port: Port; source?: InEndpoint } {
    if (!this.#plugged) throw removed();
    const found = this.#endpoints.get(address);
    if (!found)
      throw new CcidError('USB_ERROR', `The simulated reader has no endpoint ${hex(address)}h`);
    this.#claimed(found.port);
    return found;
  }

  #claimed(port: Port): Port {
    if (port.claim === 'held') return port;
    if (port.claim === 'lost') throw removed();
    throw new CcidError('USB_ERROR', "The simulated reader's interface has not been claimed");
  }
}
