/**
 * The sessions in captures/. Each checks its own results, so the same code that records a file
 * proves its replay. What a user would do by hand is done to `stage`, which a replay lacks.
 */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import type { Card, PinResult, Reader } from '../../lib/index';
import { simulate, simulateCard, type SimulatedReader } from '../../lib/simulator/index';

export interface Session {
  file: string;
  /** Absent where the reader is QEMU's. */
  stage?: () => SimulatedReader;
  run(reader: Reader, stage?: SimulatedReader): Promise<void>;
}

const PIV = { format: 'piv', reference: 0x80 } as const;
const COUNTING = Buffer.from(Array.from({ length: 255 }, (_, i) => i)).toString('hex');

const SELECT = '00a4040005a000000308';
const FCI = '6f078405a0000003089000';
export const VERIFY = '0020008008313233343536ffff';

/** Commands and their answers. The long ones take more than one T=1 block. */
export const FILE_EXCHANGES = [
  [`${SELECT}00`, FCI],
  [`00d60000ff${COUNTING}`, '9000'],
  ['00b0000000', `${COUNTING}009000`],
  [VERIFY, '9000'],
  ['00ee0000', '6d00'],
] as const;

/** For the CAC card in QEMU's reader: select its first PKI applet, then one that it lacks. */
export const QEMU_EXCHANGES = [
  ['00a4040c07a0000000790100', /9000$/],
  ['00a4040c07a00000007901ff', /^6a82$/],
] as const;

export async function send(card: Card, apdu: string, raw = false): Promise<string> {
  const { data, sw } = await card.transmit(apdu, { raw });
  return data.toString('hex') + sw.toString(16).padStart(4, '0');
}

const swOf = (result: PinResult): number | undefined => ('sw' in result ? result.sw : undefined);

async function useFile(reader: Reader): Promise<void> {
  const card = await reader.connect();
  for (const [apdu, answer] of FILE_EXCHANGES) assert.equal(await send(card, apdu), answer);
}

export const SESSIONS: Session[] = [
  {
    file: 'acr83-t0.pcapng',
    stage: () => simulate('acr83-tpdu', { card: simulateCard({ protocol: 'T=0' }) }),
    run: useFile,
  },
  { file: 'acr83-t1.pcapng', stage: () => simulate('acr83-tpdu'), run: useFile },
  { file: 'acr83-apdu.pcapng', stage: () => simulate('acr83'), run: useFile },
  {
    file: 'acr83-pin-verify.pcapng',
    stage: () => simulate('acr83'),
    async run(reader, stage) {
      stage?.keypad.press('000000', 'enter', '123456', 'enter');
      const card = await reader.connect();
      assert.equal(swOf(await card.verifyPin(PIV)), 0x63c2);
      assert.equal(swOf(await card.verifyPin(PIV)), 0x9000);
    },
  },
  {
    file: 'acr83-pin-cancel.pcapng',
    stage: () => simulate('acr83-tpdu'),
    async run(reader, stage) {
      stage?.keypad.press('12', 'cancel', 'timeout');
      const card = await reader.connect();
      assert.equal((await card.verifyPin(PIV)).status, 'cancelled');
      assert.equal((await card.verifyPin(PIV)).status, 'timeout');
      assert.equal(await send(card, '00200080'), '63c3');
    },
  },
  {
    file: 'acr83-pin-change.pcapng',
    stage: () => simulate('acr83-tpdu'),
    async run(reader, stage) {
      const pins = ['123456', '654321', '654320', '123456', '654321', '654321'];
      stage?.keypad.press(...pins.flatMap((pin) => [pin, 'enter']));
      const card = await reader.connect();
      assert.equal((await card.changePin(PIV)).status, 'mismatch');
      assert.equal(swOf(await card.changePin(PIV)), 0x9000);
      assert.equal(await send(card, '00200080'), '9000');
    },
  },
  {
    file: 'acr83-display-keys.pcapng',
    stage: () => simulate('acr83', { card: null }),
    async run(reader, stage) {
      stage?.keypad.press('4711', 'enter');
      await reader.display(['Amount?', '']);
      // The digits are masked in the recording, and replay as zeros.
      const digits = stage ? '4711' : '0000';
      assert.deepEqual(await reader.readKeys(), { reason: 'enter', digits });
      await reader.display('Thank you');
    },
  },
  {
    file: 'acr83-line-faults.pcapng',
    stage: () => simulate('acr83-tpdu'),
    async run(reader, stage) {
      const card = await reader.connect();
      const faults = [
        { type: 'damaged-block', direction: 'to-card' },
        { type: 'damaged-block', direction: 'from-card' },
        { type: 'parity-error' },
        { type: 'wtx', multiplier: 2 },
        { type: 'time-extension', count: 2 },
        { type: 'stale-reply' },
        { type: 'split-reply' },
      ] as const;
      for (const fault of faults) {
        stage?.inject(fault);
        assert.equal(await send(card, `${SELECT}00`), FCI);
      }
      stage?.inject({ type: 'damaged-block', direction: 'to-card' });
      assert.equal(await send(card, VERIFY), '9000');
    },
  },
  {
    file: 'acr83-card-removal.pcapng',
    stage: () => simulate('acr83'),
    async run(reader, stage) {
      const first = await reader.connect();
      assert.equal(await send(first, `${SELECT}00`), FCI);
      stage?.remove();
      await once(reader, 'cardRemoved');
      await assert.rejects(send(first, SELECT), { code: 'CARD_REMOVED' });
      setImmediate(() => stage?.insert(simulateCard({ protocol: 'T=0' })));
      const second = await reader.waitForCard();
      assert.equal(second.protocol, 'T=0');
      assert.equal(await send(second, `${SELECT}00`), FCI);
    },
  },
  {
    file: 'qemu-cac.pcapng',
    async run(reader) {
      const card = await reader.connect();
      for (const [apdu, answer] of QEMU_EXCHANGES) assert.match(await send(card, apdu), answer);
    },
  },
];
