/**
 * The reader from one open to its close. Every call goes through here and into a journal, which a
 * report keeps beside the recording so that the project can replay it whatever becomes of the checks.
 */
import {
  type Card,
  CcidError,
  type ChangePinFields,
  type KeysOptions,
  type Logger,
  type OpenOptions,
  openReader,
  type Protocol,
  type Reader,
  type VerifyPinFields,
} from '../../../lib/index';
import { hex } from '../output';
import { Traffic } from './traffic';

export interface JournalEntry {
  call: CallName;
  args: object;
  /** The result in short, with no card data and nothing typed, or the error's code. */
  outcome: string;
}

type CallName = keyof ReturnType<typeof callsOn>;
type Call<N extends CallName> = ReturnType<typeof callsOn>[N];

interface Limited {
  timeoutMs?: number;
}

/** For a call that waits for nobody. */
const TIMEOUT_MS = 5000;

/* eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- the table is its type */
function callsOn(reader: Reader, signal: AbortSignal | undefined) {
  let connected: Card | undefined;
  const card = (): Card => {
    if (connected) return connected;
    throw new CcidError('NO_CARD', 'No card has been powered.');
  };
  const limits = { signal, timeoutMs: TIMEOUT_MS };
  return {
    status: () => reader.status({ signal }),
    firmwareVersion: () => reader.firmwareVersion(limits),
    escape: ({ data }: { data: string }) => reader.escape(data, limits),
    control: ({ code, data }: { code: number; data: string }) =>
      reader.control(code, data, { signal }),
    display: ({ lines }: { lines: string[] }) => reader.display(lines, limits),
    readKeys: (options: KeysOptions & Limited) => reader.readKeys({ signal, ...options }),
    // Never with a voltage, so that the card gets none that it would not get from any program.
    connect: async ({ protocol }: { protocol?: Protocol }) =>
      (connected = await reader.connect({ signal, protocol })),
    reset: ({ cold }: { cold: boolean }) => card().reset({ signal, cold }),
    powerOff: () => card().powerOff({ signal }),
    transmit: ({ apdu }: { apdu: string }) => card().transmit(apdu, { ...limits, raw: true }),
    verifyPin: (request: { fields: VerifyPinFields } & Limited) =>
      card().verifyPin({ signal, ...request }),
    changePin: (request: { fields: ChangePinFields }) => card().changePin({ signal, ...request }),
  };
}

export class Opening {
  readonly journal: JournalEntry[] = [];
  readonly #calls: ReturnType<typeof callsOn>;

  private constructor(
    readonly reader: Reader,
    readonly traffic: Traffic,
    signal: AbortSignal | undefined,
  ) {
    this.#calls = callsOn(reader, signal);
  }

  static async open(options: OpenOptions, verbose?: Logger): Promise<Opening> {
    const traffic = new Traffic(verbose);
    const reader = await openReader({
      ...options,
      logger: traffic,
      mask: () => ({ response: true }),
    });
    return new Opening(reader, traffic, options.signal);
  }

  async call<N extends CallName>(
    call: N,
    ...[args = {}]: Parameters<Call<N>>
  ): Promise<Awaited<ReturnType<Call<N>>>> {
    try {
      const result = await this.#calls[call](args as never);
      this.journal.push({ call, args, outcome: summaryOf(result) });
      return result as Awaited<ReturnType<Call<N>>>;
    } catch (error) {
      // What Ctrl-C broke off cannot be made to happen again.
      if (error instanceof CcidError && error.code !== 'ABORTED')
        this.journal.push({ call, args, outcome: error.code });
      throw error;
    }
  }
}

function summaryOf(result: Awaited<ReturnType<Call<CallName>>>): string {
  if (typeof result !== 'object') return typeof result === 'string' ? result : 'done';
  if (Buffer.isBuffer(result)) return `${result.length > 0 ? 'a' : 'an empty'} reply`;
  if ('atr' in result) return result.atr.toString('hex');
  if ('data' in result) return `${result.data.length} bytes, ${hex(result.sw, 4)}`;
  return 'reason' in result ? result.reason : result.status;
}
