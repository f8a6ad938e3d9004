/** The `UsbDevice` of a replay: endpoints and claims. What is said is each interface's player's. */
import type { CcidInterface } from '../../ccid/interfaces';
import { HEADER_LENGTH } from '../../ccid/messages';
import { originOf } from '../../ccid/origin';
import { CcidError, hasCode } from '../../errors';
import { InEndpoint } from '../../simulator/core/endpoint';
import type { Endpoint } from '../../usb/descriptors';
import type { ControlSetup, UsbDescriptors, UsbDevice } from '../../usb/device';
import { toMaskedBytes } from '../formats/masked-bytes';
import { MessageAssembler } from '../traffic/message-assembler';
import { type Pipes, type Player, unplugged } from './player';

/** How a capture is matched: CCID message by message, or APDU by APDU. */
export type ReplayMode = 'messages' | 'apdus';

/** A captured reader. Give it to `openReader` as `device`. */
export interface Replay extends UsbDevice {
  /** How the capture is being matched. */
  readonly mode: ReplayMode;
  /**
   * Throws `REPLAY_MISMATCH` if the capture has commands that were not sent, or if there was a
   * mismatch, even one that the application caught. It may be called before or after closing.
   */
  assertUsedUp(): void;
}

interface Port {
  ccid: CcidInterface;
  pipes: Pipes;
  player: Player;
  commands: MessageAssembler;
  state: 'free' | 'claimed' | 'unplugged';
}

export class ReplayDevice implements Replay {
  readonly #ports: Port[];
  #firstMismatch?: CcidError;

  constructor(
    readonly descriptors: UsbDescriptors,
    readonly mode: ReplayMode,
    interfaces: CcidInterface[],
    playerFor: (channel: number, pipes: Pipes) => Player,
  ) {
    const source = (endpoint?: Endpoint): InEndpoint =>
      new InEndpoint(endpoint?.wMaxPacketSize || 64);
    this.#ports = interfaces.map((ccid, channel) => {
      const pipes: Pipes = {
        bulkIn: source(ccid.bulkIn),
        interruptIn: ccid.interruptIn && source(ccid.interruptIn),
        slotCount: ccid.descriptor.bMaxSlotIndex + 1,
        maxData: ccid.descriptor.dwMaxCCIDMessageLength - HEADER_LENGTH,
        unplug: () => {
          port.state = 'unplugged';
          pipes.bulkIn.disconnect(unplugged());
          pipes.interruptIn?.disconnect(unplugged());
        },
      };
      const player = playerFor(channel, pipes);
      const port: Port = {
        ccid,
        pipes,
        player,
        commands: new MessageAssembler('command'),
        state: 'free',
      };
      return port;
    });
  }

  assertUsedUp(): void {
    if (this.#firstMismatch) throw this.#firstMismatch;
    const leftovers = this.#ports.flatMap(({ player }) => player.leftover() ?? []);
    const [next] = leftovers.sort((a, b) => a.packet - b.packet);
    if (!next) return;
    const count = leftovers.reduce((sum, leftover) => sum + leftover.count, 0);
    throw new CcidError(
      'REPLAY_MISMATCH',
      `The capture is not used up: ${count} more ${count > 1 ? 'commands are' : 'command is'} in ` +
        `it, from packet ${next.packet} (${next.description}). If that is meant, record again.`,
    );
  }

  claim(interfaceNumber: number): Promise<void> {
    return this.#attempt(() => {
      const port = this.#port(({ bInterfaceNumber }) => bInterfaceNumber === interfaceNumber);
      if (port.state === 'claimed') {
        throw new CcidError('READER_BUSY', 'The replayed reader is already open; close it first');
      }
      port.state = 'claimed';
      port.player.start();
    });
  }

  release(interfaceNumber: number): Promise<void> {
    return this.#free(this.#ports.filter(({ ccid }) => ccid.bInterfaceNumber === interfaceNumber));
  }

  control(setup: ControlSetup): Promise<Buffer> {
    return this.#attempt(() => {
      const { player } = this.#port(({ bInterfaceNumber }) => bInterfaceNumber === setup.wIndex);
      return player.control(setup).subarray(0, setup.wLength);
    });
  }

  write(endpoint: number, data: Buffer): Promise<number> {
    return this.#attempt(async () => {
      const { commands, player } = this.#port(
        ({ bulkOut }) => bulkOut?.bEndpointAddress === endpoint,
      );
      for (const frame of commands.push(toMaskedBytes(data)))
        await player.command(frame, originOf(data));
      return data.length;
    });
  }

  read(endpoint: number, length: number): Promise<Buffer> {
    return this.#attempt(() => {
      const port = this.#port((ccid) => hasSource(ccid, endpoint));
      return sourceOf(port, endpoint).read(length);
    });
  }

  cancel(endpoint: number): void {
    const port = this.#ports.find(({ ccid }) => hasSource(ccid, endpoint));
    if (port) sourceOf(port, endpoint).cancel();
  }

  clearHalt(): Promise<void> {
    return Promise.resolve();
  }

  close(): Promise<void> {
    return this.#free(this.#ports);
  }

  #free(ports: Port[]): Promise<void> {
    for (const port of ports) {
      port.player.stop();
      port.pipes.bulkIn.cancel();
      port.pipes.interruptIn?.cancel();
      if (port.state === 'claimed') port.state = 'free';
    }
    return Promise.resolve();
  }

  #port(isWanted: (ccid: CcidInterface) => boolean): Port {
    const port = this.#ports.find(({ ccid }) => isWanted(ccid));
    if (!port)
      throw new CcidError('USB_ERROR', 'The replayed reader has no such interface or endpoint');
    if (port.state === 'unplugged') throw unplugged();
    return port;
  }

  async #attempt<T>(action: () => T | Promise<T>): Promise<T> {
    try {
      return await action();
    } catch (error) {
      if (hasCode(error, 'REPLAY_MISMATCH')) this.#firstMismatch ??= error;
      throw error;
    }
  }
}

function hasSource({ bulkIn, interruptIn }: CcidInterface, endpoint: number): boolean {
  return bulkIn?.bEndpointAddress === endpoint || interruptIn?.bEndpointAddress === endpoint;
}

function sourceOf({ ccid, pipes }: Port, endpoint: number): InEndpoint {
  const isInterrupt = ccid.interruptIn?.bEndpointAddress === endpoint;
  return (isInterrupt ? pipes.interruptIn : undefined) ?? pipes.bulkIn;
}
