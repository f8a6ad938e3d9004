/** The files in captures/, and the one capture of real hardware. */
import { expect } from 'chai';
import { readdirSync, readFileSync } from 'node:fs';
import { send, SESSIONS } from '../../tools/captures/sessions';
import { sharedFile } from '../support/shared';
import { PCSCD_SESSIONS } from './pcscd-session';
import { captured, decoded, messagesIn, recorded, replayed, scratch, wireshark } from './support';

const ACR83_AS_CCID = ['-d', 'usb.product==0x072f90d2,usbccid'];
const LAST_NOTIFICATION = 0x51;

describe('captures/', () => {
  it('holds just the files that are replayed here, each in its README', () => {
    const names = [...SESSIONS, ...PCSCD_SESSIONS].map(({ file }) => file);
    expect(readdirSync(captured(''))).to.have.members([...names, 'README.md', 'reports']);
    for (const name of names) expect(readFileSync(captured('README.md'), 'utf8')).to.include(name);
  });

  for (const { file, run, stage } of SESSIONS) {
    it(`replays ${file} message by message`, async () => {
      const device = await replayed(captured(file), run, { onWarning: expect.fail });
      expect(device.mode).to.equal('messages');
      device.assertUsedUp();
    });

    // Between two commands, only the messages show that a card came or went.
    if (!file.includes('removal')) {
      it(`replays ${file} APDU by APDU`, async () => {
        (await replayed(captured(file), run, { mode: 'apdus' })).assertUsedUp();
      });
    }

    if (stage) {
      it(`replays a new recording of the session in ${file}`, async () => {
        (await replayed(await recorded(stage(), run), run)).assertUsedUp();
      });
    }
  }

  for (const { file, check } of PCSCD_SESSIONS) it(`replays ${file}`, () => check(captured(file)));

  it('is dissected by tshark as CCID, with no malformed packet', async function () {
    this.timeout(60_000);
    const files = SESSIONS.map(({ file }) => captured(file));
    const counts = await Promise.all(files.map(async (file) => (await messagesIn(file)).length));
    // All have the same address, so only those of one reader can share a file.
    const merged = scratch();
    wireshark(this, 'mergecap', '-a', '-w', merged, ...files.slice(0, -1));
    const fields = [
      '-Tfields',
      '-eusbccid.bMessageType',
      '-e_ws.malformed',
      '-e_ws.expert.message',
    ];
    const output =
      wireshark(this, 'tshark', '-r', merged, ...ACR83_AS_CCID, ...fields) +
      wireshark(this, 'tshark', '-r', files.at(-1), ...fields);
    const rows = output.split('\n').map((line) => line.split('\t'));
    expect(rows.filter(([type]) => Number(type) > LAST_NOTIFICATION)).to.have.length(
      counts.reduce((a, b) => a + b),
    );
    expect(
      rows.filter(
        ([, malformed, remark]) =>
          malformed || (remark && !/^usb-ccid (masked|origin)/.test(remark)),
      ),
    ).to.deep.equal([]);
  });
});

describe('a capture of a real ACR122U', () => {
  let file;
  before(function () {
    file = sharedFile(this, 'captures/acr122u-felica-usbmon64.pcapng');
  });

  it('decodes to the 380 bulk messages that tshark finds, field for field', async function () {
    const names = [
      'bMessageType',
      'dwLength',
      'bSlot',
      'bSeq',
      'bStatus',
      'bError',
      'bChainParameter',
      'bClockStatus',
      'bPowerSelect',
      'bProtocolNum',
      'bBWI',
      'wLevelParameter',
    ];
    const args = [
      '-Y',
      'usbccid.bSeq',
      '-Tjson',
      '-x',
      '-j',
      'frame usbccid',
      '--no-duplicate-keys',
    ];
    const theirs = JSON.parse(wireshark(this, 'tshark', '-r', file, ...args)).map(
      ({ _source: { layers } }) => {
        const fields = names.flatMap((name) => {
          const raw = layers.usbccid[`usbccid.${name}_raw`]?.[0];
          return raw ? [[name, Buffer.from(raw, 'hex').readUIntLE(0, raw.length / 2)]] : [];
        });
        return {
          packet: Number(layers.frame['frame.number']),
          time: Number(layers.frame['frame.time_relative']),
          abData: layers.frame_raw[0].slice(2 * (64 + 10)),
          ...Object.fromEntries(fields),
        };
      },
    );
    const ours = (await messagesIn(file)).map((entry) =>
      Object.fromEntries(
        Object.entries(entry).filter(([key]) =>
          ['packet', 'time', 'abData', ...names].includes(key),
        ),
      ),
    );
    expect(ours).to.have.length(380).and.deep.equal(theirs);
  });

  it('replays all its APDUs one by one', async () => {
    const entries = await decoded(file);
    const apdus = entries.flatMap(({ apdu }) => apdu ?? []);
    const answers = [];
    const device = await replayed(file, async (reader) => {
      const card = await reader.connect();
      for (const apdu of apdus) answers.push(await send(card, apdu, true));
    });
    expect(answers)
      .to.have.length(54)
      .and.deep.equal(entries.flatMap(({ response }) => response ?? []));
    device.assertUsedUp();
  });

  it('replays them with transmit following 61xx by itself', async () => {
    const apdus = (await decoded(file)).flatMap(({ apdu, followUp }) =>
      apdu && !followUp ? apdu : [],
    );
    const answers = [];
    const device = await replayed(file, async (reader) => {
      const card = await reader.connect();
      for (const apdu of apdus) answers.push(await send(card, apdu));
    });
    expect(Buffer.from(answers[0], 'hex').toString()).to.equal('ACR122U103');
    expect(answers[1]).to.equal('d503320106079000');
    device.assertUsedUp();
  });
});
