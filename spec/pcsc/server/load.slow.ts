import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { promisify } from 'node:util';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect } from 'chai';
import { simulateCard } from '../../../lib/simulator/index';
import { sleep } from '../../support/readers';
import { needFile } from '../../support/shared';
import { useServers } from './support';

const CLIENTS = 8;
const APDUS = 100_000;

describe('the PC/SC server under load', () => {
  const { serve, undo } = useServers();

  it('serves eight processes 100,000 APDUs through card swaps, and does not grow', async function () {
    this.timeout(600_000);
    needFile(this, '/usr/lib/python3/dist-packages/smartcard');
    setFlagsFromString('--expose-gc');
    const collect = runInNewContext('gc');
    const { server, device, errors } = await serve({ card: null });
    const faults = [];
    const serials = [];
    let cards = 0;

    function nextCard() {
      const number = Buffer.of(++cards >> 8, cards);
      let previous;
      const application = (apdu) => {
        const [, , client, place] = apdu;
        const isInside = previous?.place === 1 || previous?.place === 2;
        const follows = isInside && previous.client === client && place === previous.place + 1;
        if (isInside ? !follows : place > 1) faults.push({ previous, client, place });
        if (apdu.readUInt32BE(5) <= serials[client]) faults.push({ repeated: apdu });
        serials[client] = apdu.readUInt32BE(5);
        previous = { client, place };
        return Buffer.concat([apdu, number, Buffer.of(0x90, 0x00)]);
      };
      device.insert(simulateCard({ application }));
    }

    async function round(apdus) {
      serials.length = 0;
      const env = { ...process.env, PCSCLITE_CSOCK_NAME: server.path };
      const runs = Array.from({ length: CLIENTS }, (_, client) =>
        promisify(execFile)('/usr/bin/python3', [`${__dirname}/load.py`, client, apdus / CLIENTS], {
          env,
        }),
      );
      const results = (await Promise.all(runs)).map(({ stdout }) => JSON.parse(stdout));
      await sleep(200);
      // V8 drops unused bytecode only after several collections, which would hide growth.
      for (let i = 0; i < 10; i++) collect();
      const { heapUsed, external } = process.memoryUsage();
      const sum = (key) => results.reduce((total, each) => total + each[key], 0);
      return {
        answers: sum('answers'),
        connections: sum('connections'),
        megabytes: (heapUsed + external) / 1e6,
        descriptors: readdirSync('/proc/self/fd').length,
      };
    }

    const swapper = setInterval(nextCard, 150);
    undo.push(() => clearInterval(swapper));
    const before = await round(APDUS / 5);
    const after = await round(APDUS);
    console.log({ cards, before, after });
    expect({ faults, errors }).to.deep.equal({ faults: [], errors: [] });
    expect(after.answers).to.be.at.least(APDUS);
    expect(cards).to.be.above(20);
    expect(after.descriptors).to.equal(before.descriptors);
    expect(after.megabytes - before.megabytes).to.be.below(1);
  });
});
