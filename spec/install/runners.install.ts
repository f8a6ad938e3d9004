/** The installed package under each real test runner's fake timers: `npm run test:runners`. */
import { expect } from 'chai';
import { cpSync } from 'node:fs';
import { application, packed, shell } from './support';

/** The newest majors that run on Node 20.19. */
const PACKAGES = 'mocha@12 sinon@22 vitest@4 jest@30';
const { NAMES } = require('./runners/scenarios.cjs');

const NODE = 'node --test-reporter=tap node.cjs';
const JEST = 'node_modules/.bin/jest --json jest.test';
const passedInJson = (report) => JSON.parse(report).numPassedTests;

/** Each command, and how to read from its output how many tests passed. None forces an exit. */
const RUNNERS = {
  'node:test': [NODE, (report) => Number(/^# pass (\d+)/m.exec(report)[1])],
  'mocha with sinon': [
    'node_modules/.bin/mocha --timeout 10000 --reporter json mocha.cjs',
    (report) => JSON.parse(report).stats.passes,
  ],
  vitest: [
    'node_modules/.bin/vitest run --reporter json --outputFile report.json vitest.test >&2 && sed "" report.json',
    passedInJson,
  ],
  jest: [JEST, passedInJson],
};

describe('under fake timers', function () {
  this.timeout(300_000);
  let app;
  const run = (script) => shell(app, script, { timeout: 90_000 });

  before(() => {
    app = application();
    cpSync(`${__dirname}/runners`, app, { recursive: true });
    shell(app, `npm install ${PACKAGES} ../${packed().filename}`);
    for (const name of ['removal', 'unplugging'])
      run(`node -e "require('./scenarios.cjs').record('${name}')"`);
  });

  for (const [name, [command, passed]] of Object.entries(RUNNERS)) {
    it(`everything works in ${name}, if the package is loaded first`, () => {
      expect(passed(run(`LOAD=first ${command}`))).to.equal(NAMES.length);
    });

    if (command === NODE) continue;
    it(`everything works in ${name}, if the timers are faked first`, () => {
      expect(passed(run(command))).to.equal(NAMES.length);
    });
  }

  it('everything fails with the remedy in node:test, if the timers are faked first', () => {
    const errors = run(`! ${NODE}`).match(/^ +error: .*/gm);
    expect(errors).to.have.length(NAMES.length);
    for (const error of errors) expect(error).to.include('before mock.timers.enable()');
  });

  it("everything works with jest's fakeTimers.enableGlobally", () => {
    const config = JSON.stringify({ fakeTimers: { enableGlobally: true } });
    expect(passedInJson(run(`${JEST} --config '${config}'`))).to.equal(NAMES.length);
  });
});
