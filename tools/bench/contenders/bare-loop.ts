/** The least that libusb allows: two reused transfers, the read beside the write, and no checks. */
import type { usb as Usb } from 'usb';
import type { Connection, Target } from './contender';

const [POWER_ON, POWER_OFF, XFR_BLOCK] = [0x62, 0x63, 0x6f];
const [BULK_IN, BULK_OUT] = [0x82, 0x03];

export async function bareLoop(usb: typeof Usb, { vendorId }: Target): Promise<Connection> {
  const device = usb.getDeviceList().find((each) => each.deviceDescriptor.idVendor === vendorId);
  if (!device) throw new Error('The reader is missing');
  device.__open();
  device.__claimInterface(0);

  let answer: (response: Buffer) => void;
  let bSeq = 0;
  const incoming = Buffer.alloc(1024);
  const write = new usb.Transfer(
    device,
    BULK_OUT,
    usb.LIBUSB_TRANSFER_TYPE_BULK,
    0,
    () => undefined,
  );
  const read = new usb.Transfer(
    device,
    BULK_IN,
    usb.LIBUSB_TRANSFER_TYPE_BULK,
    0,
    (_error, bytes, length) => answer(bytes.subarray(10, length)),
  );
  const exchange = (type: number, data: Buffer): Promise<Buffer> =>
    new Promise((resolve) => {
      const message = Buffer.allocUnsafe(10 + data.length).fill(0);
      message[0] = type;
      message[1] = data.length;
      message[6] = bSeq++;
      message.set(data, 10);
      answer = resolve;
      write.submit(message);
      read.submit(incoming);
    });

  await exchange(POWER_ON, Buffer.alloc(0));
  return {
    transmit: (command) => exchange(XFR_BLOCK, command),
    close: () => exchange(POWER_OFF, Buffer.alloc(0)).then(() => device.__close()),
  };
}
