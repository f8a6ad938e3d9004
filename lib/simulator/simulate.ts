/** Puts a simulated reader together. */
import { checkOneOf, checkOptions } from '../arguments';
import { ACR83_MODELS, acr83Firmware } from './acr83';
import type { SimulatedCard } from './card/card';
import { SimulatedReader } from './device';
import { plainFirmware } from './firmware';
import { blueprintOf, type ReaderModel } from './model';

/** What {@link simulate} takes besides the model. */
export interface SimulateOptions {
  /** The card in slot 0: a default T=1 card unless given, and none for `null`. */
  card?: SimulatedCard | null | undefined;
  /** The USB serial number. Without it the reader has none. */
  serial?: string | undefined;
}

const NAMES = Object.keys(ACR83_MODELS) as (keyof typeof ACR83_MODELS)[];

/**
 * Makes a reader: the ACR83 with current firmware, which takes short APDUs; the ACR83 with older
 * firmware, which takes TPDUs; or any other, from its class descriptor.
 */
export function simulate(
  model: 'acr83' | 'acr83-tpdu' | ReaderModel = 'acr83',
  options: SimulateOptions = {},
): SimulatedReader {
  checkOptions('simulate', options, ['card', 'serial']);
  if (typeof model === 'object') {
    return loaded(
      new SimulatedReader(blueprintOf(model, options.serial), (pad, { bPINSupport }) =>
        plainFirmware(pad, bPINSupport, model),
      ),
      options,
    );
  }
  const acr83 = ACR83_MODELS[checkOneOf('The model', model, NAMES)];
  const blueprint = blueprintOf(acr83.model, options.serial);
  return loaded(
    new SimulatedReader(blueprint, (pad) => acr83Firmware(pad, acr83.version)),
    options,
  );
}

function loaded(reader: SimulatedReader, { card }: SimulateOptions): SimulatedReader {
  if (card !== null) reader.insert(card);
  return reader;
}
