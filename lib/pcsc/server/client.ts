/** One connection's context: takes each request to whatever answers it. */
import { randomInt } from 'node:crypto';
import type { Socket } from 'node:net';
import { CcidError } from '../../errors';
import { asCcidError, Refusal, resultOf, RESULTS } from '../results';
import { CardRequests } from './card-requests';
import { Connection, Violation } from './connection';
import { type FieldsOf, MAJOR_VERSION, Minor, type Request, REQUESTS } from './messages';
import type { ReaderList } from './reader-list';
import { StateRequests } from './state-requests';

/** SCARD_SCOPE_GLOBAL. pcscd makes no difference between the scopes. */
const HIGHEST_SCOPE = 3;

/** What a client needs of its server. */
export interface Host {
  readers: ReaderList;
  clients: Set<Client>;
  onFailure(error: unknown): void;
}

export class Client {
  readonly connection: Connection;
  readonly states: StateRequests;
  /** Resolves when the client has gone, and its handles with it. */
  readonly done: Promise<void>;
  readonly #host: Host;
  readonly #cards: CardRequests;
  #context: number | undefined;

  constructor(socket: Socket, host: Host) {
    this.#host = host;
    this.#cards = new CardRequests(host.readers, (error) => host.onFailure(error));
    this.connection = new Connection(socket, {
      onRequest: (request) => this.#answer(request),
      onClose: () => this.#cards.stopWaiting(),
      onDrop: (cause) => host.onFailure(cause),
    });
    this.states = new StateRequests(this.connection, host.readers);
    this.done = this.connection.done.then(() => this.#release());
  }

  async #answer(request: Request): Promise<void> {
    const { name, fields } = request;
    let data: unknown;
    let rv = 0;
    try {
      data = await this.#perform(request);
    } catch (error) {
      if (error instanceof Violation) throw error;
      [rv] = resultOf(asCcidError(error));
      this.#host.onFailure(error);
    }
    if (!('rv' in fields)) return;
    fields.rv = rv;
    const [, structure] = REQUESTS[name];
    this.connection.send(structure.encode(fields as never, data as Buffer | undefined));
  }

  /** Resolves to the bytes that follow the reply, if any do. */
  #perform({ name, fields, data }: Request): Promise<unknown> | undefined {
    switch (name) {
      case 'version':
        this.#version(fields);
        break;
      case 'establishContext':
        this.#establish(fields);
        break;
      case 'cancel':
        this.#cancel(fields.context);
        break;
      case 'readerStates':
      case 'readerEvents':
      case 'stateArraySize':
      case 'stateArray':
      case 'waitForChange':
      case 'stopWaiting':
        this.states[name]();
        break;
      case 'releaseContext':
        this.#checkContext(fields.context);
        return this.#release();
      case 'connect':
        this.#checkContext(fields.context);
        return this.#cards.connect(fields);
      default:
        return this.#cards[name](fields as never, data);
    }
    return undefined;
  }

  /** A newer client is told our newest version, and then asks again with that. */
  #version(fields: FieldsOf<'version'>): void {
    const { major, minor } = fields;
    if (major === MAJOR_VERSION && minor >= Minor.oldest && minor <= Minor.newest) {
      this.states.minor = minor;
      return;
    }
    Object.assign(fields, { major: MAJOR_VERSION, minor: Minor.newest });
    const message = `A PC/SC client asked for protocol ${major}.${minor}. The server has 4.4 to 4.6, which is pcsc-lite 1.8.24 to 2.5.`;
    this.#host.onFailure(new CcidError('NOT_SUPPORTED', message));
    throw new Refusal('SERVICE_STOPPED', message);
  }

  #establish(fields: FieldsOf<'establishContext'>): void {
    if (fields.scope > HIGHEST_SCOPE) throw new Refusal('INVALID_VALUE', 'There is no such scope.');
    // Whoever knows it can cancel the client's wait.
    fields.context = this.#context = randomInt(1, 2 ** 31);
    this.connection.mayIdle = true;
  }

  #release(): Promise<void> {
    this.#context = undefined;
    this.connection.mayIdle = false;
    return this.#cards.abandon();
  }

  #cancel(context: number): void {
    const target = [...this.#host.clients].find((client) => client.#context === context);
    if (!target) throw new Refusal('INVALID_HANDLE', 'There is no such context.');
    target.states.wake(RESULTS.CANCELLED[0]);
  }

  #checkContext(context: number): void {
    if (context === this.#context) return;
    const result = this.#context === undefined ? 'INVALID_HANDLE' : 'INVALID_VALUE';
    throw new Refusal(result, "That is not the connection's context.");
  }
}
