import { expect } from 'chai';
import { application, blocksOf, shell } from './support';

describe('the signing service', function () {
  this.timeout(300_000);

  it('passes its tests when it is set up from the installed package, as the manual says', () => {
    const output = shell(application(), `${blocksOf('signing.md', 'The example').sh}`);
    expect(output).to.match(/8 passing/);
  });
});
