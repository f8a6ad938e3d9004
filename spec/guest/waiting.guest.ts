import { expect } from 'chai';
import { attachReader, CCID, ccid, cleanUp, start, waitFor } from './support';

describe('the command line on real readers', () => {
  afterEach(cleanUp);

  it('waits for a reader of some name and for its card, whose ATR watch shows', async () => {
    const args = ['send', '--wait', '--reader', 'acr83', '00b0000001'];
    const { output, done } = start(process.execPath, [CCID, ...args]);
    await waitFor('the wait for the reader', () => output.stderr.includes('for the reader'));
    const reader = await attachReader({ card: null });
    await waitFor('the wait for a card', () => output.stderr.includes('for a card'));
    await reader.insert({ atr: '3b021450' });
    expect(await done).to.include({ status: 0, stdout: '009000\n' });

    expect((await ccid(['atr', '--reader', 'C'])).stderr).to.match(/AMBIGUOUS_READER.*ACR83/);
    const watch = start(process.execPath, [CCID, 'watch', '--reader', 'ACS ACR83U 00 00']);
    await waitFor('the ATR', () => /card .*ACR83U.*: ATR 3b021450/.test(watch.output.stdout));
  });
});
