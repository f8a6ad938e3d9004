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
    if (!reason.includes('libudev'))
      return problem(
        `The usb package does not load: ${reason}`,
        'Run npm install again on this machine.',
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
  if (slots.length === 0) {
    return [
      problem(
        'No smart card reader is plugged in.',
        'Check the cable; in a virtual machine, pass the device through.',
        "A reader whose interface class is not 0Bh needs a quirk with 'ccid: true'.",
      ),
    ];
  }
  const interfaces = new Map(
    slots.map((slot) => [`${slot.path ?? ''}:${slot.interfaceNumber}`, slot]),
  );
  return [...interfaces.values()].flatMap((reader) => {
    const label = `${reader.name} (${usbId(reader)}, port ${reader.path ?? ''})`;
    if (reader.unsupported)
      return problem(`${label} is not supported: ${reader.unsupported}.`, 'Use pcscd for it.');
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

function checkHolder(
  { path = '', interfaceNumber, deviceNode }: ReaderInfo,
  label: string,
): Finding | undefined {
  const entry = attempt(() => readdirSync(SYSFS))?.find(
    (name) => name.startsWith(`${path}:`) && name.endsWith(`.${interfaceNumber}`),
  );
  const driver = attempt(() => basename(readlinkSync(`${SYSFS}/${entry ?? ''}/driver`)));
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
    name: attempt(() => readFileSync(`/proc/${pid}/comm`, 'utf8').trim()) ?? '',
  }));
}
