/**
 * pcscd and the driver get the same simulated readers and real cards' ATRs. Wherever pcscd reaches a
 * first APDU the driver has to, and each difference in what they send has to be in docs/readers.md.
 */
import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { openReader } from '../../lib';
import { parseCardAtr } from '../../lib/iso7816/atr';
import { bytes } from '../support/assertions';
import { modelOf } from '../support/real-readers';
import { needFile, sharedReaders } from '../support/shared';
import { attachReader, cleanUp, run, startPcscd, waitFor } from './support';

const READ = '00B0000004';
const ZEROS = '000000009000';
const LIBCCID_READERS = '/usr/lib/pcsc/drivers/ifd-ccid.bundle/Contents/Info.plist';

/** The quick form takes the commonest kinds of ATR, and these. */
const QUICK_KINDS = 3;
const AWKWARD = [
  '3B800101',
  '3B8C8001502752318100000000007181',
  '3B9E95801FC68031E073FE211B66D0019FBD100031',
  '3BFA1300FF813180450031C173C00100009000B1',
  '3BDF96FF910131FE4680319052410264050200AC73D622C017',
];

/** The twelve commonest descriptors of one slot and interface, each under an id that libccid takes. */
function commonReaders(context) {
  const plist = readFileSync(needFile(context, LIBCCID_READERS), 'utf8');
  const [vendors, products] = ['ifdVendorID', 'ifdProductID'].map((key) =>
    new RegExp(`${key}</key>([^]*?)</array>`).exec(plist)[1].match(/(?<=0x)\w{4}/g),
  );
  const taken = new Set(vendors.map((vendor, i) => `${vendor}:${products[i]}`.toLowerCase()));
  const rows = sharedReaders(context).filter(
    (row) =>
      row.interfaceProtocol === 0 && row.level !== 'character' && bytes(row.descriptor)[4] === 0,
  );
  return commonest(rows, (row) => row.descriptor)
    .flatMap((alike) => alike.find((row) => taken.has(row.usbId) && row.interface === 0) ?? [])
    .slice(0, 12)
    .map((row) => ({ name: row.id, model: modelOf(row) }));
}

/** One real ATR of each kind, the commonest kinds first. A kind is all that set-up depends on, roughly. */
function realAtrs(context) {
  const list = readFileSync(needFile(context, '/usr/share/pcsc/smartcard_list.txt'), 'latin1');
  const kindOf = (hex) => {
    try {
      const { protocols, specificMode, fiDi, Fi, Di, fault, convention, edc, voltages } =
        parseCardAtr(bytes(hex));
      const rate = !Fi
        ? 'reserved'
        : fiDi === 0x11
          ? 'default'
          : Math.round(Math.log2((372 * Di) / Fi) / 2);
      const oddity =
        fault?.replace(/\b[\dA-F]{1,2}\b/g, '') ?? (convention === 'inverse' || edc === 'CRC');
      return JSON.stringify([
        protocols,
        specificMode?.implicit,
        rate,
        oddity,
        voltages?.includes(5) ?? true,
      ]);
    } catch (error) {
      return error.message;
    }
  };
  return commonest(list.match(/^3[BF]( [0-9A-F]{2})+$/gm), kindOf).map(([atr]) =>
    atr.replaceAll(' ', ''),
  );
}

function commonest(items, keyOf) {
  const groups = new Map();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return [...groups.values()].sort((a, b) => b.length - a.length);
}

/** For each reader, by serial number: waits for a card and sends the APDU, or with `empty` waits for none. */
const PCSC_CLIENT = String.raw`
  use Chipcard::PCSC;
  my $context = Chipcard::PCSC->new or die "$Chipcard::PCSC::errno\n";
  my $wanted = $ARGV[0] eq 'empty' ? $Chipcard::PCSC::SCARD_STATE_EMPTY : $Chipcard::PCSC::SCARD_STATE_PRESENT;
  for my $name (grep /\(same-/, $context->ListReaders) {
    my @states = ({ reader_name => $name, current_state => 0 });
    for (1 .. 600) {
      $context->GetStatusChange(\@states, 100);
      last if $states[0]{event_state} & $wanted;
      $states[0]{current_state} = $states[0]{event_state};
    }
    next if $ARGV[0] eq 'empty';
    my $card = Chipcard::PCSC::Card->new($context, $name);
    my $answer = $card && $card->Transmit([unpack 'C*', pack 'H*', $ARGV[0]]);
    print $name =~ /\((same-\d+)/, ' ', $answer ? uc unpack('H*', pack 'C*', @$answer) : 'failed', "\n";
  }`;

/** What was sent up to the first APDU, without polls, bSlot and bSeq. */
async function sentTo(reader) {
  const all = (await reader.commands()).filter((hex) => !hex.startsWith('65'));
  const end = all.findIndex((hex) => hex.startsWith('6F') && hex.includes(READ));
  return all
    .slice(0, end < 0 ? undefined : end + 1)
    .map((hex) => `${hex.slice(0, 2)} ${hex.slice(14, 20)} ${hex.slice(20)}`.trim());
}

/** Resolves to `{ answer, sent }` for each ATR and reader. `useCards` gives the answers. */
async function tryCards(readers, atrs, awaitEmpty, useCards) {
  const results = [];
  for (const atr of atrs) {
    await Promise.all(readers.map((reader) => reader.remove()));
    await awaitEmpty();
    await Promise.all(
      readers.map((reader) =>
        reader.commands().then(() => reader.insert({ atr, voltages: [5, 3, 1.8] })),
      ),
    );
    const answers = await useCards();
    results.push(
      await Promise.all(
        readers.map(async (reader, i) => ({ answer: answers[i], sent: await sentTo(reader) })),
      ),
    );
  }
  return results;
}

async function withPcscd(readers, atrs) {
  const pcscd = await startPcscd();
  const client = async (argument) => (await run('perl', ['-e', PCSC_CLIENT, argument])).stdout;
  const results = await tryCards(
    readers,
    atrs,
    () => client('empty'),
    async () => {
      const output = await client(READ);
      return readers.map((_, i) => new RegExp(`^same-${i} (.*)`, 'm').exec(output)?.[1]);
    },
  );
  await pcscd.stop();
  return results;
}

async function withDriver(readers, atrs) {
  const open = await Promise.all(readers.map((_, i) => openReader({ serial: `same-${i}` })));
  const use = async (reader) => {
    const { data, sw } = await (await reader.connect()).transmit(READ, { raw: true });
    return (data.toString('hex') + sw.toString(16)).toUpperCase();
  };
  const isEmpty = async (reader) => (await reader.status()) === 'absent';
  return tryCards(
    readers,
    atrs,
    () => Promise.all(open.map((reader) => waitFor('an empty slot', () => isEmpty(reader)))),
    () => Promise.all(open.map((reader) => use(reader).catch(({ code }) => code))),
  ).finally(() => Promise.all(open.map((reader) => reader.close())));
}

/** By its row in the manual. A difference is a message that only we (+) or only pcscd (-) sent. */
const DIFFERENCES = {
  'An idle card': (difference) => difference.startsWith('-63'),
  'A card that rules out 5 V': (difference, { voltages }) =>
    /^\+6[23]/.test(difference) && voltages?.includes(5) === false,
  'A reader that picks the protocol': (difference) => difference.startsWith('+6C'),
  'A PPS that changes nothing': (difference) => /^-6F 000000 FF1[01]11/.test(difference),
  'Specific mode': (difference, { specificMode }) =>
    /^.61/.test(difference) && specificMode !== undefined,
  'A card too fast for the reader': (difference, { Di }, { theirs }) =>
    /^.61/.test(difference) && Di > 1 && theirs.sent.some((sent) => /^61 \w+ 11/.test(sent)),
  'An ATR that ends early': (_, { fault, tck }) => fault !== undefined && tck === undefined,
};

const NOT_FOR_ACR83 = ['A reader that picks the protocol', 'A card too fast for the reader'];

describe('beside pcscd', () => {
  const cases = [];
  before(async function () {
    this.timeout(3_000_000);
    const models = [
      ...commonReaders(this),
      ...['acr83', 'acr83-tpdu'].map((model) => ({ name: model, model })),
    ];
    const atrs = [
      ...realAtrs(this).slice(0, process.env.USB_CCID_LONG ? undefined : QUICK_KINDS),
      ...AWKWARD,
    ];
    const readers = [];
    for (const [i, { model }] of models.entries())
      readers.push(await attachReader({ model, serial: `same-${i}`, card: null }));
    const [theirs, ours] = [await withPcscd(readers, atrs), await withDriver(readers, atrs)];
    for (const [a, atr] of atrs.entries())
      for (const [r, { name }] of models.entries())
        cases.push({ name, atr, theirs: theirs[a][r], ours: ours[a][r] });
  });
  after(cleanUp);

  const reached = (side) => cases.filter((each) => each[side].answer === ZEROS);

  it('reaches a first APDU wherever pcscd does', () => {
    console.log(
      `      of ${cases.length} pairs of reader and card, pcscd reaches ${reached('theirs').length} and the driver ${reached('ours').length}`,
    );
    expect(new Set(reached('theirs').map(({ name }) => name)).size).to.be.at.least(13);
    expect(reached('theirs').filter(({ ours }) => ours.answer !== ZEROS)).to.deep.equal([]);
  });

  it('sends the same bytes, but for the differences in the manual', () => {
    const manual = readFileSync(path.join(__dirname, '../../../docs/readers.md'), 'utf8');
    for (const name of Object.keys(DIFFERENCES)) expect(manual).to.include(`| ${name} `);
    const unexplained = reached('theirs').filter(({ name, atr, theirs, ours }) => {
      const allowed = Object.entries(DIFFERENCES).filter(
        ([row]) => !name.startsWith('acr83') || !NOT_FOR_ACR83.includes(row),
      );
      const card = parseCardAtr(bytes(atr));
      const only = (sign, one, other) =>
        one.sent.filter((it) => !other.sent.includes(it)).map((it) => sign + it);
      return [...only('+', ours, theirs), ...only('-', theirs, ours)].some(
        (difference) => !allowed.some(([, explains]) => explains(difference, card, { theirs })),
      );
    });
    expect(unexplained).to.deep.equal([]);
  });
});
