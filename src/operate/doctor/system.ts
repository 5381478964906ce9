import { existsSync, readFileSync } from 'node:fs';
import { release } from 'node:os';
import { asError } from '../../base/errors.js';
import { canLoadLibrary } from '../../native/inspect.js';
import { FEATURES, FLOOR, kernelRefusal } from '../../native/kernel.js';
import { capabilities } from '../../native/system.js';
import { type Finding, finding, passed } from './finding.js';

// By bit number. Between them they send, receive and restore the files of any user.
const NEEDED_CAPABILITIES = {
  CAP_CHOWN: 0n,
  CAP_DAC_OVERRIDE: 1n,
  CAP_DAC_READ_SEARCH: 2n,
  CAP_FOWNER: 3n,
  CAP_FSETID: 4n,
  CAP_SYS_ADMIN: 21n,
  CAP_MKNOD: 27n,
  CAP_SETFCAP: 31n,
};

const LIBRARIES = [
  { soname: 'libzstd.so.1', debian: 'libzstd1', use: 'compressing ssh links' },
  { soname: 'libz.so.1', debian: 'zlib1g', use: 'receiving zlib extents that the target cannot store as they are' },
  {
    soname: 'liblzo2.so.2',
    debian: 'liblzo2-2',
    use: 'receiving LZO extents that the target cannot store as they are',
  },
];

export function checkAddon(): Finding[] {
  try {
    const loaded = passed('addon', `the native addon loads, with ${capabilities().crc32c} CRC32C`);
    const missing = LIBRARIES.filter(({ soname }) => !canLoadLibrary(soname));
    return [
      loaded,
      ...missing.map(({ soname, debian, use }) =>
        finding(
          'programs',
          'warning',
          `${soname} is missing; it is needed for ${use}`,
          `Install it (Debian: ${debian}).`,
        ),
      ),
    ];
  } catch (thrown) {
    const { message, hint = 'Install snapferry again.' } = asError(thrown);
    return [finding('addon', 'error', message, hint)];
  }
}

/** An error if the kernel is too old for everything, or else a note for each feature that it is too old for. */
export function checkKernelAge(): Finding[] {
  const refusal = kernelRefusal(FLOOR);
  if (refusal) return [finding('kernel', 'error', refusal.message, FLOOR.instead)];
  return Object.values(FEATURES).flatMap((need) => {
    const message = kernelRefusal(need)?.message;
    return message ? finding('kernel', 'note', message, need.instead) : [];
  });
}

export function checkKernel(): Finding {
  const kernel = `Linux ${release()}`;
  if (!existsSync('/sys/fs/btrfs') && !/\bbtrfs$/m.test(readFileSync('/proc/filesystems', 'utf8')))
    return finding(
      'kernel',
      'warning',
      `${kernel} has not loaded btrfs`,
      'Run `modprobe btrfs`, or install a kernel that has it.',
    );
  const { streamVersion } = capabilities();
  const message = `${kernel} writes send stream version ${streamVersion}`;
  if (streamVersion >= 2) return passed('kernel', message);
  return finding(
    'kernel',
    'note',
    `${message}, so compressed files are sent uncompressed`,
    'Linux 6.0 or later sends them as they are stored.',
  );
}

export function checkPrivileges(): Finding {
  const held = BigInt(`0x${/^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1] ?? 0}`);
  const lacking = Object.entries(NEEDED_CAPABILITIES).flatMap(([name, bit]) => ((held >> bit) & 1n ? [] : name));
  if (lacking.length > 0) {
    const severity = lacking.includes('CAP_SYS_ADMIN') ? 'error' : 'warning';
    return finding(
      'privileges',
      severity,
      `this process lacks ${lacking.join(', ')}, which sending and receiving need`,
      'Run it as root. In a container, add those capabilities.',
    );
  }
  const mapsAllUsers =
    !existsSync('/proc/self/uid_map') || /^\s*0\s+0\s+4294967295$/m.test(readFileSync('/proc/self/uid_map', 'utf8'));
  if (mapsAllUsers) return passed('privileges', 'this process may send, receive and delete subvolumes');
  return finding(
    'privileges',
    'error',
    'this process is root only in a user namespace, which btrfs send does not accept',
    'Run it on the host, or in a privileged container.',
  );
}
