/** What pcscd is made to do for captures/, and the same session through our own API. */
import { expect } from 'chai';
import { openReader } from '../../lib';
import { replay } from '../../lib/capture';
import { FILE_EXCHANGES, QEMU_EXCHANGES, send } from '../../tools/captures/sessions';

const DISPLAY = 0x4200081f;
const VERIFY_PIN_DIRECT = 0x42330006;
const VERIFY = `00 00 82 08 00 0804 02 01 0904 00 000000 0D000000 00200080 08 ${'FF'.repeat(8)}`;
const HELLO = Buffer.from('Hello').toString('hex');

const APDUS = FILE_EXCHANGES.map(([apdu]) => apdu);

async function replayed(file, session) {
  const device = await replay(file, { onWarning: expect.fail });
  expect(device.mode).to.equal('apdus');
  const reader = await openReader({ device });
  try {
    await session(await reader.connect(), reader);
  } finally {
    await reader.close();
  }
  device.assertUsedUp();
}

async function useFile(card) {
  for (const [apdu, answer] of FILE_EXCHANGES) expect(await send(card, apdu)).to.equal(answer);
}

export const PCSCD_SESSIONS = [
  {
    file: 'pcscd-acr83-t1.pcap',
    reader: { model: 'acr83-tpdu' },
    faults: [
      { type: 'damaged-block', direction: 'from-card', after: 2 },
      { type: 'damaged-block', direction: 'to-card', after: 4 },
    ],
    commands: APDUS,
    check: (file) =>
      replayed(file, (card) => {
        expect(card.protocol).to.equal('T=1');
        return useFile(card);
      }),
  },
  {
    file: 'pcscd-acr83-pin.pcap',
    reader: { model: 'acr83' },
    keys: ['12', 'cancel', '123456', 'enter'],
    commands: [
      [DISPLAY, HELLO],
      [VERIFY_PIN_DIRECT, VERIFY],
      [VERIFY_PIN_DIRECT, VERIFY],
      ...APDUS,
    ],
    check: (file) =>
      replayed(file, async (card, reader) => {
        const piv = { format: 'piv', reference: 0x80 };
        await reader.display('Hello');
        expect(await card.verifyPin(piv)).to.include({ status: 'cancelled' });
        expect(await card.verifyPin(piv)).to.include({ sw: 0x9000 });
        await useFile(card);
      }),
  },
  {
    file: 'pcscd-qemu-cac.pcap',
    // pcscd leaves it to the application to fetch the first answer.
    commands: [QEMU_EXCHANGES[0][0], '00c000000d', QEMU_EXCHANGES[1][0]],
    check: (file) =>
      replayed(file, async (card) => {
        for (const [apdu, sw] of QEMU_EXCHANGES) expect(await send(card, apdu)).to.match(sw);
      }),
  },
];
