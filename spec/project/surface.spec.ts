/** What is released stays. A change to these lists must be an addition. */
import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import ts from 'typescript';
import { ROOT } from '../support/built';
import { EXAMPLES } from './manual';

const EXPORTS = {
  'lib/index.ts': `
    listReaders openReader watchReaders CcidError parseApdu parseAtr describeStatusWord
    previewPin Bytes RecordOptions Logger ClassDescriptor ExchangeLevel Features ErrorCode Apdu
    Atr InterfaceBytes Protocol Voltage PinFormatName PinLayout PinPosition PinPad
    ChangePinRequest ChangePinOptions PinOptions VerifyPinRequest PinResult PinStatus
    ChangePinFields VerifyPinFields Keys KeysEndReason KeysOptions Card CardResponse TransmitOptions
    ReaderFilter ReaderInfo OpenOptions CallOptions ConnectOptions Reader ReaderEvents
    SlotStatus Quirk Watcher WatcherEvents WatchOptions ControlSetup UsbDescriptors
    UsbDevice MaskHook CommandFields`,
  'lib/simulator/index.ts': `
    simulateCard SimulatedCard SimulatedCardEvents SimulatedCardOptions SimulatedReader
    SimulatedReaderEvents Fault ReaderModel Keypad simulate SimulateOptions serveUsbIp
    UsbIpOptions UsbIpServer simulatePivCard PivCardOptions serveVpcd VpcdOptions VpcdServer`,
  'lib/pcsc/index.ts': 'servePcsc PcscOptions PcscServer',
  'lib/capture/index.ts': `
    ApduHeader ApduParts decode DecodedEntry DecodedEvent DecodedMessage DecodeOptions fixture
    Fixture FixtureOptions Replay replay ReplayOptions`,
};

const ERROR_CODES = `
    INVALID_ARGUMENT INVALID_APDU INVALID_PIN_FORMAT ABORTED QUEUE_FULL TRANSACTION_ENDED
    READER_CLOSED AMBIGUOUS_READER NO_READER NO_LIBUDEV USB_UNAVAILABLE ACCESS_DENIED
    READER_BUSY FILE_ERROR INVALID_DESCRIPTOR UNSUPPORTED_READER NOT_SUPPORTED READER_REMOVED
    READER_ERROR USB_ERROR PROTOCOL_ERROR TIMEOUT OUTCOME_UNKNOWN NO_CARD CARD_MUTE INVALID_ATR
    UNSUPPORTED_CARD CARD_REMOVED CARD_RESET INVALID_CAPTURE NOT_USB_CAPTURE TRUNCATED_PAYLOADS
    NO_CCID_TRAFFIC REPLAY_MISMATCH`;

/** It compiles only if `{ option: undefined }` does, for every option of these. */
const EVERY_OPTION_TAKES_UNDEFINED = `
  import type * as ccid from 'usb-ccid';
  import type * as capture from 'usb-ccid/capture';
  import type * as simulator from 'usb-ccid/simulator';
  import type { PcscOptions } from 'usb-ccid/pcsc';
  import type pcsclite from 'usb-ccid/pcsclite';
  type Refusing<T> = T extends unknown
    ? { [K in keyof T]-?: {} extends Pick<T, K> ? (Record<K, undefined> extends Pick<T, K> ? never : K) : never }[keyof T]
    : never;
  type LastOf<F> = F extends (...all: any) => unknown ? NonNullable<[undefined, ...Required<Parameters<F>>][Required<Parameters<F>>['length']]> : never;
  type Methods =
    | ccid.Card['transmit' | 'reset' | 'pinStatus' | 'powerOff']
    | ccid.Reader['connect' | 'display' | 'readKeys'];
  declare const refusing: Refusing<
    | LastOf<Methods> | ccid.OpenOptions | ccid.WatchOptions | ccid.RecordOptions | ccid.Quirk
    | ccid.PinPad | ccid.PinLayout | ccid.PinOptions | ccid.ChangePinOptions | capture.ApduParts
    | capture.FixtureOptions | capture.ReplayOptions | capture.DecodeOptions | simulator.Fault
    | simulator.SimulateOptions | simulator.SimulatedCardOptions | simulator.ReaderModel
    | simulator.UsbIpOptions | pcsclite.Options | pcsclite.ConnectOptions | PcscOptions
    | ccid.CommandFields | simulator.PivCardOptions | simulator.VpcdOptions
  >;
  export const none: never = refusing;
  export const seen: Refusing<{ signal?: AbortSignal }> = 'signal';`;

const USERS_FILES = new Map(
  [...EXAMPLES, { file: 'optional', code: EVERY_OPTION_TAKES_UNDEFINED }].map(({ file, code }) => [
    `${ROOT}/${file}.mts`,
    code,
  ]),
);

const words = (text) => text.trim().split(/\s+/);

describe('the source', function () {
  this.timeout(60_000);
  let program;
  let checker;
  let sources;
  before(() => {
    const { fileNames, options } = ts.parseJsonConfigFileContent(
      ts.readConfigFile(`${ROOT}/tsconfig.json`, ts.sys.readFile).config,
      ts.sys,
      ROOT,
    );
    // A user's files, which find the package by its name.
    const host = ts.createCompilerHost(options);
    const { readFile } = host;
    host.readFile = (name) => USERS_FILES.get(name) ?? readFile(name);
    const usersOptions = {
      types: ['node', 'mocha'],
      exactOptionalPropertyTypes: true,
      noUncheckedIndexedAccess: false,
    };
    program = ts.createProgram(
      [...fileNames, ...USERS_FILES.keys()],
      { ...options, ...usersOptions },
      host,
    );
    checker = program.getTypeChecker();
    sources = fileNames.map((name) => program.getSourceFile(name));
  });

  const exportsOf = (source) => {
    const module = checker.getSymbolAtLocation(source);
    return module ? checker.getExportsOfModule(module) : [];
  };
  const publicOf = (file) => exportsOf(program.getSourceFile(`${ROOT}/${file}`));
  const resolved = (symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;

  for (const [file, names] of Object.entries(EXPORTS)) {
    it(`${file} exports exactly what was released`, () => {
      expect(publicOf(file).map(({ name }) => name)).to.have.members(words(names));
    });

    it(`${file} has a doc comment on every export and member`, () => {
      const isHidden = ({ name, declarations = [] }) =>
        /^#|^__#|^__constructor$/.test(name) ||
        declarations.some((node) =>
          ts.getJSDocTags(node).some((tag) => tag.tagName.text === 'internal'),
        );
      const bare = publicOf(file)
        .map(resolved)
        .flatMap((symbol) =>
          [symbol, ...(symbol.members?.values() ?? [])]
            .filter((each) => !isHidden(each) && each.getDocumentationComment(checker).length === 0)
            .map((each) => `${symbol.name}.${each.name}`),
        );
      expect(bare).to.deep.equal([]);
    });
  }

  it('lib/pcsc/pcsclite/index.ts exports exactly what was released', () => {
    expect(publicOf('lib/pcsc/pcsclite/index.ts').map(({ name }) => name)).to.have.members(
      words('setDefaults Options PCSCLite CardReader ConnectOptions Status PcscError'),
    );
  });

  it('has exactly the released error codes, each in the manual and each in use', () => {
    const type = checker.getDeclaredTypeOfSymbol(
      resolved(publicOf('lib/index.ts').find(({ name }) => name === 'ErrorCode')),
    );
    expect(type.types.map(({ value }) => value)).to.have.members(words(ERROR_CODES));
    expect(
      readFileSync(`${ROOT}/docs/errors.md`, 'utf8').match(/(?<=^\| `)[A-Z_]+/gm),
    ).to.have.members(words(ERROR_CODES));
    const users = sources.filter(({ fileName }) => !fileName.endsWith('lib/errors.ts'));
    expect(
      words(ERROR_CODES).filter((code) => !users.some(({ text }) => text.includes(`'${code}'`))),
    ).to.deep.equal([]);
  });

  it("has types that the manual's examples check against, and whose options take undefined", () => {
    expect(EXAMPLES.length).to.be.above(10);
    const errors = [...USERS_FILES.keys()]
      .map((name) => program.getSourceFile(name))
      .flatMap((file) => [
        ...program.getSyntacticDiagnostics(file),
        ...program.getSemanticDiagnostics(file),
      ]);
    expect(ts.formatDiagnostics(errors, ts.createCompilerHost({}))).to.equal('');
  });

  it('has no import cycles', () => {
    const imports = (source) =>
      source.statements.flatMap(({ moduleSpecifier: name }) =>
        name?.text.startsWith('.') ? checker.getSymbolAtLocation(name).declarations[0] : [],
      );
    const done = new Set();
    function visit(source, trail) {
      if (trail.includes(source))
        expect.fail(
          [...trail.slice(trail.indexOf(source)), source]
            .map(({ fileName }) => fileName.slice(ROOT.length))
            .join(' > '),
        );
      if (!done.has(source)) for (const next of imports(source)) visit(next, [...trail, source]);
      done.add(source);
    }
    for (const source of sources) visit(source, []);
    expect(done.size).to.equal(sources.length);
  });

  it('exports nothing from lib that no source uses', () => {
    const uses = (name) =>
      sources.reduce(
        (count, { text }) => count + (text.match(new RegExp(`\\b${name}\\b`, 'g'))?.length ?? 0),
        0,
      );
    const names = sources
      .filter(({ fileName }) => fileName.startsWith(`${ROOT}/lib/`))
      .flatMap(exportsOf)
      .map(({ name }) => name);
    expect(
      names.filter((name) => /^\w+$/.test(name) && name !== 'prototype' && uses(name) < 2),
    ).to.deep.equal([]);
  });
});
