/** Simulated readers with the descriptors and ids of real ones, from other people's data. */
import { sharedReaders } from './shared';

export function modelOf({ usbId, bcdDevice, descriptor, dataRates, endpoints, interfaceClass }) {
  const [vendorId, productId] = usbId.split(':').map((hex) => parseInt(hex, 16));
  return {
    vendorId,
    productId,
    bcdDevice: parseInt(bcdDevice, 16) || 0,
    descriptor,
    dataRates,
    interfaceClass,
    interrupt: endpoints > 2,
  };
}

/** Call it with the `this` of a test. */
export function realReader(context, id, more = {}) {
  return { ...modelOf(sharedReaders(context).find((row) => row.id === id)), ...more };
}
