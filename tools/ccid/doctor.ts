/** Finds what stands between the user and a reader. It only looks: it claims no reader and changes nothing. */
import { closeSync, existsSync, openSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import type { Command } from 'commander';
import { listReaders, type ReaderInfo } from '../../lib/index';
import { Exit, hex, print } from './output';
import { usbId } from './source';

interface Finding {
  status: 'ok' | 'note' | 'problem';
  text: string;
  fix?: string[];
}

const SYSFS = '/sys/bus/usb/devices';
const DOCKER = "-v /dev/bus/usb:/dev/bus/usb --device-cgroup-rule='c 189:* rmw'";
const RULES = '/etc/udev/rules.d/70-usb-ccid.rules';

const INTERFACE_DESCRIPTOR = 4;
const SMART_CARD_CLASS = 0x0b;
const CCID_DESCRIPTOR_LENGTH = 54;
const CCID_DESCRIPTOR_TYPES = [0x21, 0xff];

const STOP: Record<string, string[] | undefined> = {
  pcscd: ['sudo systemctl mask --now pcscd.socket pcscd.service'],
  scdaemon: [
    'gpgconf --kill scdaemon',
    "To keep it off the reader, put 'disable-ccid' in ~/.gnupg/scdaemon.conf.",
  ],
};

const ok = (text: string): Finding => ({ status: 'ok', text });
const problem = (text: string, ...fix: string[]): Finding => ({ status: 'problem', text, fix });

export function register(program: Command): void {
  program
    .command('doctor')
    .description('find what keeps a reader from working, and print the fix')
    .option('--json', 'print a JSON object a line')
    .action(async (options: { json?: boolean }) => {
      const findings = [checkKernel(), checkLibusb(), ...checkReaders(await listReaders())];
      for (const finding of findings) {
        print(
          options,
          finding,
          `${finding.status.padEnd(9)}${finding.text}`,
          ...(finding.fix ?? []).map((line) => `           ${line}`),
        );
      }
      if (findings.some(({ status }) => status === 'problem')) process.exitCode = Exit.failed;
    });
}

function attempt<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

function checkKernel(): Finding {
  if (process.platform !== 'linux')
    return problem('Real readers need Linux.', '--simulate and --replay work anywhere.');
  if (!existsSync(SYSFS)) {
    return problem(
      `The kernel shows no USB: ${SYSFS} does not exist.`,
      'In a virtual machine, add a USB controller; in a sandbox, mount /sys.',
      'For a reader on another machine: sudo modprobe vhci-hcd, then usbip attach.',
    );
  }
  return existsSync('/dev/bus/usb')
    ? ok('The kernel has USB, and its device nodes are there.')
    : noNode('/dev/bus/usb');
}

function noNode(path: string): Finding {
  return problem(
    `There are no USB device nodes at ${path}.`,
    `Docker: ${DOCKER}`,
    'systemd: PrivateDevices=no',
  );
}

function checkLibusb(): Finding {
  try {
    const { usb } = require('usb') as typeof import('usb');
    if (!usb.INIT_ERROR) return ok('libusb loads.');
    return problem(
      `libusb does not start (error ${usb.INIT_ERROR}).`,
      'It needs /sys and a netlink socket. systemd: add AF_NETLINK to RestrictAddressFamilies.',
    );
  } catch (error) {
    const [reason = ''] = (error as Error).message.split('\n');
    if (!reason.includes('libudev.so'))
      return problem(
        `The usb package does not load: ${reason}`,
        'If it is missing, run npm install again on this machine.',
        'If its prebuilt binary does not suit this machine, compile it:',
        'apt install g++ make python3 libudev-dev && npm rebuild usb',
      );
    return problem(
      'libudev.so.1 is missing. No udev daemon has to run, but libusb needs the library.',
      'Debian, Ubuntu: apt install libudev1',
      'Alpine: apk add eudev-libs',
      'Fedora: dnf install systemd-libs',
    );
  }
}

function checkReaders(slots: ReaderInfo[]): Finding[] {
  const blocked = blockedDevices();
  const blockedReaders = blocked
    .filter(({ isReader }) => isReader)
    .map(({ label, folder }) => notAuthorised(label, folder));
  if (slots.length > 0 || blockedReaders.length > 0)
    return [...blockedReaders, ...checkListed(slots)];
  return [
    // A blocked hub hides what is behind it, and some readers do not say what they are.
    ...blocked.map(({ label, folder }): Finding => ({
      ...notAuthorised(`${label}, which may be a reader or its hub,`, folder),
      status: 'note',
    })),
    problem(
      'No smart card reader is plugged in.',
      'Check the cable; in a virtual machine, pass the device through.',
      "A reader whose interface class is not 0Bh needs a quirk with 'ccid: true'.",
    ),
  ];
}

/** The kernel configures no device that it has not authorised, so `listReaders` has none of these. */
function blockedDevices(): { label: string; folder: string; isReader: boolean }[] {
  const names = attempt(() => readdirSync(SYSFS)) ?? [];
  return names
    .filter((name) => !name.includes(':') && isBlocked(`${SYSFS}/${name}`))
    .map((name) => {
      const folder = `${SYSFS}/${name}`;
      const read = (file: string): string => readText(`${folder}/${file}`);
      const descriptors = attempt(() => readFileSync(`${folder}/descriptors`));
      return {
        label: `${read('product').replace(/\p{C}/gu, '?') || 'A device'} (${read('idVendor')}:${read('idProduct')}, port ${name})`,
        folder,
        isReader: descriptors !== undefined && hasSmartCardInterface(descriptors),
      };
    });
}

/** Some readers, the ACR83 among them, have another class. The length of CCID's descriptor gives them away. */
function hasSmartCardInterface(descriptors: Buffer): boolean {
  for (let at = 0, length; (length = descriptors[at]); at += length) {
    const isInterface = descriptors[at + 1] === INTERFACE_DESCRIPTOR;
    if (isInterface && descriptors[at + 5] === SMART_CARD_CLASS) return true;
    if (
      length === CCID_DESCRIPTOR_LENGTH &&
      CCID_DESCRIPTOR_TYPES.includes(descriptors[at + 1] ?? 0)
    )
      return true;
  }
  return false;
}

function readText(file: string): string {
  return attempt(() => readFileSync(file, 'utf8').trim()) ?? '';
}

function isBlocked(folder: string): boolean {
  return readText(`${folder}/authorized`) === '0';
}

function notAuthorised(label: string, folder: string): Finding {
  return problem(
    `${label} is plugged in, but the kernel has not authorised it.`,
    "With USBGuard: find its number in 'sudo usbguard list-devices', then sudo usbguard allow-device --permanent NUMBER",
    `Otherwise, until it is unplugged: echo 1 | sudo tee ${folder}/authorized`,
  );
}

function checkListed(slots: ReaderInfo[]): Finding[] {
  const interfaces = new Map(
    slots.map((slot) => [`${slot.path ?? ''}:${slot.interfaceNumber}`, slot]),
  );
  return [...interfaces.values()].flatMap((reader) => {
    const label = `${reader.name} (${usbId(reader)}, port ${reader.path ?? ''})`;
    if (reader.unsupported)
      return problem(`${label} is not supported: ${reader.unsupported}.`, 'Use pcscd for it.');
    if (isBlocked(interfaceFolder(reader))) return notAuthorised(label, interfaceFolder(reader));
    const findings = [checkAccess(reader, label), checkHolder(reader, label)].filter(
      (finding) => finding !== undefined,
    );
    return findings.some(({ status }) => status === 'problem')
      ? findings
      : [ok(`${label} is free, and you may use it.`), ...findings];
  });
}

function checkAccess(
  { deviceNode = '', vendorId, productId }: ReaderInfo,
  label: string,
): Finding | undefined {
  if (!existsSync(deviceNode)) return noNode(deviceNode);
  try {
    // Opening the node claims nothing, and unlike access() it also meets a container's device rules.
    closeSync(openSync(deviceNode, 'r+'));
    return undefined;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EACCES') {
      return problem(
        `${label}: the sandbox does not allow ${deviceNode}.`,
        `Docker: ${DOCKER}`,
        'systemd: DeviceAllow=char-usb_device rw',
      );
    }
  }
  return problem(
    `${label}: no permission to read and write ${deviceNode}.`,
    `Put this line in ${RULES}:`,
    `SUBSYSTEM=="usb", ATTR{idVendor}=="${hex(vendorId, 4)}", ATTR{idProduct}=="${hex(productId, 4)}", MODE="0660", GROUP="plugdev", TAG+="uaccess"`,
    'sudo groupadd -f plugdev && sudo usermod -aG plugdev "$USER"',
    'sudo udevadm control --reload && sudo udevadm trigger',
    'Then log in again.',
  );
}

function interfaceFolder({ path = '', interfaceNumber }: ReaderInfo): string {
  return `${SYSFS}/${path}:${readText(`${SYSFS}/${path}/bConfigurationValue`)}.${interfaceNumber}`;
}

function checkHolder(reader: ReaderInfo, label: string): Finding | undefined {
  const { deviceNode } = reader;
  const driver = attempt(() => basename(readlinkSync(`${interfaceFolder(reader)}/driver`)));
  const running = processes();
  if (driver === undefined) {
    const idle =
      running.some(({ name }) => name === 'pcscd') || existsSync('/run/pcscd/pcscd.comm');
    return idle
      ? {
          status: 'note',
          text: `pcscd may take ${label} when it is next plugged in or asked for.`,
          fix: STOP.pcscd,
        }
      : undefined;
  }
  if (driver !== 'usbfs') {
    return {
      status: 'note',
      text: `The kernel driver ${driver} holds ${label}. It is detached while the reader is open.`,
      fix: [
        `To keep it away for good: echo 'blacklist ${driver}' | sudo tee /etc/modprobe.d/usb-ccid.conf`,
      ],
    };
  }
  const opens = (pid: string): boolean =>
    attempt(() => readdirSync(`/proc/${pid}/fd`))?.some(
      (fd) => attempt(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) === deviceNode,
    ) ?? false;
  const certain = running.find(({ pid }) => opens(pid));
  // Another user's open files cannot be seen.
  const holder = certain ?? running.find(({ name }) => Object.hasOwn(STOP, name));
  if (!holder)
    return problem(
      `Another program holds ${label}.`,
      'Run this as root, and outside any container, to see which.',
    );
  const fix = Object.hasOwn(STOP, holder.name) ? STOP[holder.name] : undefined;
  return problem(
    `${holder.name} (pid ${holder.pid}) ${certain ? 'holds' : 'probably holds'} ${label}.`,
    ...(fix ?? ['Stop it: one process owns a reader.']),
  );
}

function processes(): { pid: string; name: string }[] {
  const pids = attempt(() => readdirSync('/proc'))?.filter((name) => /^\d+$/.test(name)) ?? [];
  return pids.map((pid) => ({
    pid,
    name: readText(`/proc/${pid}/comm`),
  }));
}
