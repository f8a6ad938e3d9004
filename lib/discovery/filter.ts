/** Which reader the caller means. */
import { checkInteger, checkType } from '../arguments';
import { printable } from '../bytes';
import { CcidError } from '../errors';
import { formatUsbId } from '../usb/descriptors';
import type { SlotProfile } from './profile';
import { checkQuirks, type Quirk } from './quirk';
import type { ReaderInfo } from './reader-info';

/** Which readers are meant. Each property that is given has to match. */
export interface ReaderFilter {
  /** The USB vendor id. */
  vendorId?: number | undefined;
  /** The USB product id. */
  productId?: number | undefined;
  /** The USB serial number. */
  serial?: string | undefined;
  /** The USB port, which tells identical readers apart. */
  path?: string | undefined;
  /** The slot's number. */
  slot?: number | undefined;
  /** Rows to add to the quirk table. They override the built-in ones. */
  quirks?: readonly Quirk[] | undefined;
}

export const FILTER_KEYS = ['vendorId', 'productId', 'serial', 'path', 'slot', 'quirks'];

export function checkFilter(filter: ReaderFilter): void {
  for (const key of ['vendorId', 'productId', 'slot'] as const)
    checkInteger(key, filter[key] ?? 0, 0, 0xffff);
  for (const key of ['serial', 'path'] as const) checkType(key, filter[key] ?? '', 'string');
  checkQuirks(filter.quirks ?? []);
}

export function matches(info: ReaderInfo, filter: ReaderFilter): boolean {
  return (['vendorId', 'productId', 'serial', 'path', 'slot'] as const).every(
    (key) => filter[key] === undefined || filter[key] === info[key],
  );
}

/** The one slot that is meant. A guess between two readers could send a PIN to the wrong card. */
export function choose(slots: SlotProfile[], filter: ReaderFilter): SlotProfile {
  const matching = slots.filter(({ info }) => matches(info, { ...filter, slot: filter.slot ?? 0 }));
  const usable = matching.filter(({ info }) => !info.unsupported);
  if (usable.length > 1) {
    throw new CcidError(
      'AMBIGUOUS_READER',
      `${usable.length} readers match: ${labels(usable)}. Choose one by vendorId and productId, serial or path.`,
    );
  }
  const chosen = usable[0] ?? matching[0];
  if (chosen) return chosen;
  throw new CcidError(
    'NO_READER',
    slots.length === 0
      ? "No smart card reader was found. Plug one in; 'ccid doctor' looks for what may hide it."
      : `No reader matches. These are there: ${labels(slots)}. 'ccid doctor' looks for what may hide another.`,
  );
}

function labels(slots: SlotProfile[]): string {
  return slots
    .map(({ info: { name, vendorId, productId, serial, path, slot } }) => {
      const details = [
        formatUsbId(vendorId, productId),
        serial && `serial ${printable(serial)}`,
        path && `path ${path}`,
        `slot ${slot}`,
      ];
      return `${name} (${details.filter(Boolean).join(', ')})`;
    })
    .join('; ');
}
