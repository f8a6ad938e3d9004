/** The least that libusb allows: two reused transfers, the read beside the write, and no checks. */
import type { usb as Usb } from 'usb';
import type { Connection, Target } from './contender';

const [SET_PARAMETERS, POWER_ON, POWER_OFF, XFR_BLOCK] = [0x61, 0x62, 0x63, 0x6f];
const FIVE_VOLTS = 1;
const NOTHING = Buffer.alloc(0);

type Exchange = (type: number, data: Buffer, byte7?: number) => Promise<Buffer>;

/** Makes the function that sends a message and has `onReply` called with the reply's data. */
export type Transfers = (
  transfer: (endpoint: 'bulkIn' | 'bulkOut', onDone: OnDone) => Usb.Transfer,
  onReply: (data: Buffer) => void,
) => (message: Buffer) => void;

type OnDone = (error: unknown, bytes: Buffer, length: number) => void;

const readBesideWrite: Transfers = (transfer, onReply) => {
  const incoming = Buffer.alloc(1024);
  const write = transfer('bulkOut', () => undefined);
  const read = transfer('bulkIn', (_error, bytes, length) => onReply(bytes.subarray(10, length)));
  return (message) => {
    write.submit(message);
    read.submit(incoming);
  };
};

export async function bareLoop(
  usb: typeof Usb,
  target: Target,
  transfers = readBesideWrite,
): Promise<Connection> {
  const { vendorId } = target;
  const device = usb.getDeviceList().find((each) => each.deviceDescriptor.idVendor === vendorId);
  if (!device) throw new Error('The reader is missing');
  device.__open();
  device.__claimInterface(0);

  let answer: (response: Buffer) => void;
  let bSeq = 0;
  const send = transfers(
    (endpoint, onDone) =>
      new usb.Transfer(device, target[endpoint], usb.LIBUSB_TRANSFER_TYPE_BULK, 0, onDone),
    (data) => answer(data),
  );
  const exchange: Exchange = (type, data, byte7 = 0) =>
    new Promise((resolve) => {
      const message = Buffer.allocUnsafe(10 + data.length).fill(0);
      message[0] = type;
      message[1] = data.length;
      message[6] = bSeq++;
      message[7] = byte7;
      message.set(data, 10);
      answer = resolve;
      send(message);
    });

  await exchange(POWER_ON, NOTHING, FIVE_VOLTS);
  return {
    transmit: target.isT1 ? await inBlocks(exchange) : (command) => exchange(XFR_BLOCK, command),
    close: () => exchange(POWER_OFF, NOTHING).then(() => device.__close()),
  };
}

/** Just enough T=1 for a short command with a long answer, from the simulated card. */
async function inBlocks(exchange: Exchange): Promise<(command: Buffer) => Promise<Buffer>> {
  const send = (pcb: number, inf: Buffer): Promise<Buffer> => {
    const block = [0, pcb, inf.length, ...inf];
    const lrc = block.reduce((a, b) => a ^ b);
    return exchange(XFR_BLOCK, Buffer.of(...block, lrc));
  };
  await exchange(SET_PARAMETERS, Buffer.from('1110004500fe00', 'hex'), 1);
  await send(0xc1, Buffer.of(0xfe));
  let sent = 0;
  return async (command) => {
    const parts = [];
    for (let block = await send((sent++ & 1) << 6, command); ;) {
      const pcb = block.readUInt8(1);
      parts.push(Buffer.from(block.subarray(3, -1)));
      if (!(pcb & 0x20)) return Buffer.concat(parts);
      block = await send(pcb & 0x40 ? 0x80 : 0x90, NOTHING);
    }
  };
}
