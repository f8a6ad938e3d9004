/** What the install tests share: one tarball, the package managers, and a shell with no compiler. */
import { execFileSync, spawnSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { ROOT } from '../support/built';

/** All that is on the PATH beside a package manager: no compiler, make or Python. */
const PROGRAMS = ['node', 'npm', 'sh', 'git', 'cp', 'mkdir', 'rm', 'sed', 'dirname', 'uname'];

let folder;
let tarball;

/** A folder that goes when the process ends. */
export function scratch() {
  if (folder) return folder;
  folder = mkdtempSync(path.join(tmpdir(), 'usb-ccid-install-'));
  process.once('exit', () => rmSync(folder, { recursive: true }));
  mkdirSync(`${folder}/bin`);
  for (const name of PROGRAMS) {
    const found = execFileSync('which', [name], { encoding: 'utf8' }).trim();
    symlinkSync(found, `${folder}/bin/${name}`);
  }
  return folder;
}

/** What `npm pack` says of the tarball, which lies beside every application. */
export function packed() {
  return (tarball ??= JSON.parse(
    shell(ROOT, `npm pack --json --pack-destination '${scratch()}'`),
  )[0]);
}

/** A new project with these files. */
export function application(files = {}) {
  packed();
  const app = mkdtempSync(`${scratch()}/app-`);
  for (const [name, text] of Object.entries({ 'package.json': '{}', ...files }))
    writeFileSync(`${app}/${name}`, text);
  return app;
}

/** The node_modules that holds a tool, such as `pnpm@10`. */
export function installed(tool) {
  const prefix = `${scratch()}/tool-${tool}`;
  if (!existsSync(prefix)) shell(scratch(), `npm install --prefix '${prefix}' ${tool}`);
  return `${prefix}/node_modules`;
}

/** Runs a script and returns its output. `manager` is the npm or pnpm that it finds. */
export function shell(cwd, script, { manager = '', timeout = 240_000 } = {}) {
  const bins = [...(manager ? [`${installed(manager)}/.bin`] : []), `${scratch()}/bin`];
  const { status, stdout, stderr, error } = spawnSync('/bin/sh', ['-ec', script], {
    cwd,
    env: {
      ...process.env,
      PATH: bins.join(':'),
      NO_COLOR: '1',
      npm_config_prefer_offline: 'true',
      npm_config_audit: 'false',
      npm_config_update_notifier: 'false',
    },
    encoding: 'utf8',
    timeout,
    killSignal: 'SIGKILL',
  });
  if (status === 0) return stdout.trim();
  throw new Error(`${script}\nended with ${error?.message ?? status}:\n${stdout}${stderr}`);
}

/** The code blocks of one section of the manual, by language. */
export function blocksOf(page, heading) {
  const section = readFileSync(`${ROOT}/docs/${page}`, 'utf8')
    .split(/^## /m)
    .find((text) => text.startsWith(`${heading}\n`));
  return Object.fromEntries(
    [...section.matchAll(/```(\w+)\n(.*?)```/gs)].map(([, language, code]) => [language, code]),
  );
}
