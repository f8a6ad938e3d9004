import type { Command } from 'commander';
import {
  CcidError,
  type ClassDescriptor,
  type Features,
  listReaders,
  type ReaderInfo,
} from '../../lib/index';
import { type ReaderOptions, withReaderOptions } from './options';
import { hex, print, table } from './output';
import { sourceFor, usbId, withReader } from './source';

const FEATURES: Record<keyof Features, string> = {
  autoConfiguration: 'configures itself from the ATR',
  autoActivation: 'activates the card on insertion',
  autoVoltage: 'selects the voltage',
  autoClock: 'changes the clock by itself',
  autoBaudRate: 'changes the baud rate by itself',
  autoNegotiation: 'negotiates all parameters',
  autoPps: 'runs PPS from the parameters',
  clockStop: 'can stop the clock',
  nad: 'accepts a NAD other than 00',
  autoIfsd: 'negotiates IFSD',
  wakeUp: 'wakes the host on insertion and removal',
};

export function register(program: Command): void {
  withReaderOptions(
    program.command('info').description("explain a reader's descriptor, and show its state"),
  ).action(info);
}

async function info(options: ReaderOptions): Promise<void> {
  try {
    await withReader(options, async ({ reader, signal }) => {
      const firmware = await reader.firmwareVersion({ signal }).catch(unlessLacking);
      show(options, reader.info, {
        firmware,
        level: reader.level,
        card: await reader.status({ signal }),
      });
    });
  } catch (error) {
    // The descriptor can be read without opening, and may explain the failure.
    if (error instanceof CcidError && !options.simulate && options.replay === undefined) {
      const [only, ...others] = await listReaders({
        slot: options.slot ?? 0,
        ...(await sourceFor(options)).filter,
      });
      if (only && others.length === 0) show(options, only, {});
    }
    throw error;
  }
}

function unlessLacking(error: unknown): undefined {
  if (
    error instanceof CcidError &&
    ['NOT_SUPPORTED', 'READER_ERROR', 'REPLAY_MISMATCH'].includes(error.code)
  )
    return undefined;
  throw error;
}

function show(
  options: ReaderOptions,
  reader: ReaderInfo,
  state: { firmware?: string; level?: string; card?: string },
): void {
  const facts: [string, string | undefined][] = [
    ['Reader', `${reader.name} (${usbId(reader)})`],
    ['Serial', reader.serial],
    ['Port', reader.path && `${reader.path} (${reader.deviceNode ?? ''})`],
    ['Slot', `${reader.slot}, on interface ${reader.interfaceNumber}`],
    ['Firmware', state.firmware],
    ['Level in use', state.level],
    ['Card', state.card],
  ];
  const known = facts.filter((fact): fact is [string, string] => fact[1] !== undefined);
  print(
    options,
    { ...reader, ...state },
    ...table(known),
    '',
    ...table(explain(reader.descriptor)),
  );
}

function explain(d: ClassDescriptor): string[][] {
  const list = (items: (string | false)[]): string => items.filter(Boolean).join(', ') || 'none';
  const bits = (value: number, names: string[]): string =>
    list(names.map((name, bit) => (value & (1 << bit)) !== 0 && name));
  const listed = (count: number): string => (count === 0 ? 'no table' : `${count} in its table`);
  const classByte = (value: number): string =>
    value === 0xff ? "the command's class" : 'at APDU level only';
  const meanings = {
    bLength: `${d.bLength} bytes`,
    bDescriptorType: 'class descriptor',
    bcdCCID: `CCID ${hex(d.bcdCCID >> 8, 1)}.${hex(d.bcdCCID & 0xff)}`,
    bMaxSlotIndex: d.bMaxSlotIndex === 0 ? '1 slot' : `${d.bMaxSlotIndex + 1} slots`,
    bVoltageSupport: list(d.voltages.map((voltage) => `${voltage} V`)),
    dwProtocols: list(d.protocols),
    dwDefaultClock: `${d.dwDefaultClock} kHz`,
    dwMaximumClock: `${d.dwMaximumClock} kHz`,
    bNumClockSupported: listed(d.bNumClockSupported),
    dwDataRate: `${d.dwDataRate} bit/s`,
    dwMaxDataRate: `${d.dwMaxDataRate} bit/s`,
    bNumDataRatesSupported: listed(d.bNumDataRatesSupported),
    dwMaxIFSD: `T=1 blocks of up to ${d.dwMaxIFSD} bytes`,
    dwSynchProtocols: bits(d.dwSynchProtocols, ['2-wire', '3-wire', 'I2C']),
    dwMechanical: bits(d.dwMechanical, ['accept', 'eject', 'capture', 'lock']),
    dwFeatures: `${d.level.replace('-', ' ').replace(/[at]pdu/, (word) => word.toUpperCase())} level`,
    dwMaxCCIDMessageLength: `${d.dwMaxCCIDMessageLength} bytes`,
    bClassGetResponse: classByte(d.bClassGetResponse),
    bClassEnvelope: classByte(d.bClassEnvelope),
    wLcdLayout:
      d.wLcdLayout === 0
        ? 'no display declared'
        : `${d.wLcdLayout >> 8} lines of ${d.wLcdLayout & 0xff}`,
    bPINSupport: bits(d.bPINSupport, ['PIN verification', 'PIN modification']),
    bMaxCCIDBusySlots: `${d.bMaxCCIDBusySlots} at a time`,
  };
  const features = (Object.keys(FEATURES) as (keyof Features)[])
    .filter((name) => d.features[name])
    .map((name) => ['', '', FEATURES[name]]);
  return (Object.keys(meanings) as (keyof typeof meanings)[]).flatMap((field) => {
    const digits = field.startsWith('dw') ? 8 : /^(w|bcd)/.test(field) ? 4 : 2;
    return [
      [field, `${hex(d[field], digits).toUpperCase()}h`, meanings[field]],
      ...(field === 'dwFeatures' ? features : []),
    ];
  });
}
