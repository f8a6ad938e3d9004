import { soon } from '../clock';

/** Calls into the application. */
export type Delivery = () => void;

/**
 * One reader's calls and card changes, in order. Each is delivered before the next begins, so the
 * application never sees `connected` or `state` run ahead of what it has been told.
 */
export class CallbackQueue {
  #last = Promise.resolve();

  /** Runs `work` in turn, then what it resolves to, or what `onFailure` makes of its failure. */
  run(
    work: () => Delivery | Promise<Delivery>,
    onFailure: (error: unknown) => void,
  ): Promise<void> {
    return (this.#last = this.#last
      .then(work)
      .then(deliver, (error: unknown) => deliver(() => onFailure(error))));
  }

  /** Resolves when all that is queued so far has been delivered. */
  get drained(): Promise<void> {
    return this.#last;
  }
}

/** From the event loop, as an addon does: what the application throws is an uncaught exception. */
function deliver(delivery: Delivery): Promise<void> {
  return new Promise((resolve) => {
    soon(() => {
      resolve();
      delivery();
    });
  });
}
