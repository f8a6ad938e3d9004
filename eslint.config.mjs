import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

/** Top to bottom: a layer may import only the layers after it. */
const LAYERS = [
  'pcsc',
  'reader',
  'acr83',
  'slot',
  'tpdu',
  'discovery',
  'capture',
  'simulator',
  'pin',
  'ccid',
  'secrets',
  'usb',
  'iso7816',
];

/** The same within lib/capture. */
const CAPTURE_LAYERS = ['replay', 'record', 'decode', 'masking', 'traffic', 'formats'];

const FAKE_TIMERS = "Use lib/clock.ts, which a test runner's fake timers cannot stop.";

const forbid = (files, ...patterns) => ({
  files,
  rules: { 'no-restricted-imports': ['error', { patterns }] },
});

const upwards = (layer, layers = LAYERS) => ({
  regex: `^(\\.\\./)+(${['tools', ...layers.slice(0, layers.indexOf(layer))].join('|')})(/|$)|^(\\.\\./)+index$`,
  message: 'Imports run one way: see docs/architecture.md.',
});

export default defineConfig(
  { ignores: ['dist', 'coverage', '.cache'] },
  js.configs.recommended,
  {
    files: ['lib/**/*.ts', 'tools/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      // Heavy modules (libusb, pino, the recorder) are loaded on first use.
      '@typescript-eslint/no-require-imports': 'off',
    },
  },
  {
    files: ['lib/**/*.ts'],
    ignores: ['lib/clock.ts'],
    rules: {
      'no-restricted-globals': [
        'error',
        ...['setTimeout', 'setInterval', 'setImmediate'].map((name) => ({
          name,
          message: FAKE_TIMERS,
        })),
      ],
      'no-restricted-properties': [
        'error',
        { object: 'process', property: 'nextTick', message: FAKE_TIMERS },
      ],
    },
  },
  {
    files: ['spec/**/*.ts'],
    extends: [tseslint.configs.recommended],
    rules: { '@typescript-eslint/no-require-imports': 'off' },
  },
  {
    files: ['**/*.js', '**/*.cjs', '**/*.mjs'],
    // Node's globals; these scripts are run by the tests.
    rules: { 'no-undef': 'off' },
  },
  ...LAYERS.slice(1).map((layer) => forbid([`lib/${layer}/**`], upwards(layer))),
  ...CAPTURE_LAYERS.map((layer) =>
    forbid([`lib/capture/${layer}/**`], upwards('capture'), upwards(layer, CAPTURE_LAYERS)),
  ),
  forbid(['lib/*.ts'], {
    regex: '^\\./(?!errors$|bytes$)',
    message: 'The bottom layer imports no other.',
  }),
  forbid(['lib/index.ts'], { regex: 'tools/', message: 'The library does not know its tools.' }),
  forbid(['lib/iso7816/**'], upwards('iso7816'), {
    regex: '^node:',
    message: 'ISO 7816 logic is pure: no I/O, no timers.',
  }),
  forbid(['lib/simulator/**'], upwards('simulator'), {
    regex: 'iso7816/(t0|t1|pps|follow-up)|/pin/',
    message:
      "The simulator shares no protocol logic with the host, so that a mistake can't agree with itself.",
  }),
  forbid(['tools/ccid/**'], {
    regex: '/lib/(?!(simulator/|capture/|pcsc/)?index$)',
    message: 'The command uses only the public API.',
  }),
);
