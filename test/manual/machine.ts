import { makeDisk, onCleanup } from '../support/disk.js';
import { attach } from '../support/setups.js';
import { command, ROOT, start, until } from '../support/shell.js';

const ENVIRONMENT = [
  'PATH=/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin',
  'HOME=/root',
  'SNAPFERRY_STATE_DIR=/var/lib/snapferry',
  'SYSTEMD_OFFLINE=1',
];

/** A system with a root filesystem of its own, on which a page's commands run with the page's own paths. */
export class Machine {
  private constructor(private readonly pid: number) {}

  static async boot(root: string, hostname: string): Promise<Machine> {
    const script = [`${ROOT}/test/manual/enter-root.sh`, root, ROOT, process.execPath];
    const { child, finished, output } = start('unshare', ['--mount', '--uts', ...script], { input: null });
    onCleanup(() => {
      child.stdin.end();
      return finished;
    });
    await until(() => output.stdout || child.exitCode !== null);
    if (!output.stdout) throw new Error((await finished).stderr);
    const machine = new Machine(child.pid);
    await machine.sh`echo ${hostname} > /proc/sys/kernel/hostname`;
    return machine;
  }

  /** The output has stdout and stderr together, as a terminal shows them. */
  async run(script: string): Promise<{ status: number; output: string }> {
    const shell = ['bash', '--norc', '-e', '-o', 'pipefail', '-c', `exec 2>&1\n${script}`];
    const enter = ['--target', String(this.pid), '--mount', '--uts'];
    const { status, stdout, stderr } = await start('nsenter', [...enter, 'env', '-i', ...ENVIRONMENT, ...shell])
      .finished;
    return { status, output: (stdout + stderr).trimEnd() };
  }

  /** Runs a command that must succeed, and returns its output. */
  sh = async (strings, ...values): Promise<string> => {
    const script = command(strings, ...values);
    const { status, output } = await this.run(script);
    if (status !== 0) throw new Error(`${script}\nexited with ${status}:\n${output}`);
    return output;
  };

  /** Mounts an empty btrfs disk. */
  async addDisk(where: string): Promise<void> {
    const disk = makeDisk({ size: '2G' });
    disk.unmount();
    await this.sh`mount --mkdir ${attach(disk.image)} ${where}`;
  }

  /** Does what systemd does when a timer or a disk starts the service. */
  async startService(name: string): Promise<string> {
    await this.sh`systemd-analyze verify /etc/systemd/system/${name}.service`;
    return this.sh`eval "$(sed -n 's/^ExecStart=//p' /etc/systemd/system/${name}.service)"`;
  }
}

export const NOTES = 'Buy a second disk.';

/** The machine that the pages speak of: `/home` is a subvolume, with Alice's files. */
export async function laptop(): Promise<Machine> {
  const machine = await Machine.boot(makeDisk({ size: '2G' }).path, 'laptop');
  await machine.sh`btrfs -q subvolume create /home; mkdir /home/alice; cd /home/alice
    echo ${NOTES} > notes.txt; head -c 12M /dev/urandom > holiday.mp4`;
  return machine;
}
