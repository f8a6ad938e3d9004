import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { expect } from 'chai';
import { transcript } from '../../tools/transcript';
import { built, ROOT } from '../support/built';
import { ccidHere } from '../support/ccid';
import { needFile } from '../support/shared';
import { EXAMPLES, PAGES } from './manual';

describe('the manual', function () {
  this.timeout(180_000);

  for (const { file, code, output } of EXAMPLES.filter((example) => example.output)) {
    it(`${file} prints what it says`, () => {
      const program = `${built()}/${file}.mjs`;
      writeFileSync(program, code);
      expect(
        execFileSync(process.execPath, [program], { cwd: built(), encoding: 'utf8' }),
      ).to.equal(output);
    });
  }

  it("has the keypad's picture as it is (npm run transcript)", async function () {
    needFile(this, '/usr/bin/script');
    expect(PAGES[0].text).to.include(await transcript(`${built()}/dist/tools/ccid/main.js`));
  });

  it('has command lines that work', async () => {
    const lines = PAGES.flatMap(
      ({ text }) =>
        text.match(/^ccid (send|verify-pin|change-pin) .*--(simulate|preview).*$/gm) ?? [],
    ).filter((line) => !line.includes('--record'));
    expect(lines.length).to.be.above(4);
    for (const line of lines) {
      const args = line
        .match(/'[^']*'|\S+/g)
        .slice(1)
        .map((word) => word.replaceAll("'", ''));
      expect((await ccidHere(args)).status, line).to.equal(0);
    }
  });

  it('lists the imports between folders as they are', () => {
    const folderOf = (file) => /^[^/.]+/.exec(file)[0];
    const { text } = PAGES.find(({ name }) => name === 'docs/architecture.md');
    const rows = [...text.matchAll(/^\| `([a-z\d]+)` +\|.*\|(.*)\|$/gm)];
    const listed = new Map(rows.map(([, folder, used]) => [folder, new Set(used.match(/\w+/g))]));
    const actual = new Map();
    for (const file of readdirSync(`${ROOT}/lib`, { recursive: true }).filter((it) =>
      /\/.*\.ts$|^index/.test(it),
    )) {
      const folder = folderOf(file);
      if (!actual.has(folder)) actual.set(folder, new Set());
      for (const [, name] of readFileSync(`${ROOT}/lib/${file}`, 'utf8').matchAll(
        /(?:from |require\()'(\.[^']*)'/g,
      )) {
        const used = folderOf(path.join(path.dirname(file), name));
        if (used !== folder && listed.has(used)) actual.get(folder).add(used);
      }
    }
    expect(actual).to.deep.equal(listed);
  });

  it('links only to pages and headings that exist, and the README lists every page', () => {
    for (const { name, text } of PAGES) {
      for (const [link, file, anchor] of text.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)) {
        const target = path.join(ROOT, file ? path.join(path.dirname(name), file) : name);
        expect(existsSync(target), `${name}: ${link}`).to.equal(true);
        if (!anchor) continue;
        const headings = readFileSync(target, 'utf8')
          .match(/^#+ .*/gm)
          .map((heading) =>
            heading
              .replace(/^#+ /, '')
              .toLowerCase()
              .replace(/[^\w -]/g, '')
              .replaceAll(' ', '-'),
          );
        expect(headings, `${name}: ${link}`).to.include(anchor);
      }
      if (name !== 'README.md') expect(PAGES[0].text).to.include(`(${name})`);
    }
  });
});
