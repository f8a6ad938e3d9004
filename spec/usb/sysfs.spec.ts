import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { expect } from 'chai';
import { simulate } from '../../lib/simulator/index';
import { deviceNode, isPluggedIn, listLocations, readEntry } from '../../lib/usb/sysfs';
import { bytes } from '../support/assertions';

describe("the kernel's list of devices", () => {
  const { device, configuration } = simulate().descriptors;
  let root;
  const add = (name, files) => {
    mkdirSync(`${root}/${name}`);
    for (const [file, content] of Object.entries(files))
      writeFileSync(`${root}/${name}/${file}`, content);
  };
  beforeEach(() => (root = mkdtempSync(`${tmpdir()}/sysfs-`)));
  afterEach(() => rmSync(root, { recursive: true }));

  it('has devices, but no root hubs, interfaces or leavers', () => {
    for (const name of ['usb3', '3-1.4', '3-1.4:1.0']) add(name, { devnum: '7\n' });
    add('3-2', {});
    const locations = listLocations(root);
    expect(locations).to.deep.equal([{ path: '3-1.4', bus: 3, address: 7 }]);
    expect([
      deviceNode(locations[0]),
      isPluggedIn({ ...locations[0], address: 6 }, root),
      listLocations(`${root}/none`),
    ]).to.deep.equal(['/dev/bus/usb/003/007', false, []]);
  });

  it('gives the active configuration, and nothing for a device without one', async () => {
    const descriptors = Buffer.concat([device, bytes('090209000002008032'), configuration]);
    add('1-1', { devnum: '2', descriptors, bConfigurationValue: '1\n', product: 'Reader\n' });
    add('1-2', { devnum: '3', descriptors, bConfigurationValue: '' });
    add('1-3', { devnum: '4', descriptors, bConfigurationValue: '5' });
    const entries = await Promise.all(
      listLocations(root).map((location) => readEntry(location, root)),
    );
    expect(entries.map((entry) => entry?.descriptors)).to.deep.equal([
      { device, configuration, product: 'Reader', manufacturer: undefined, serial: undefined },
      undefined,
      undefined,
    ]);
  });
});
