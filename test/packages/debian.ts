import { existsSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { makePair, scratch } from '../support/disk.js';
import { command, ROOT, sh, start } from '../support/shell.js';

export const VERSION = JSON.parse(readFileSync(`${ROOT}/package.json`, 'utf8')).version;

export function released(name: string): string {
  const path = `${ROOT}/release/${name}`;
  if (!existsSync(path))
    throw new Error(`${path} is missing. scripts/checks/80-packages makes it, and runs these tests`);
  return path;
}

/** A minimal Debian 12 with the subvolume /pool/home, an empty /backups, the files in /release, and /tmp mounted noexec. */
export function makeDebian() {
  const root = `${scratch()}/root`;
  const { sourceDisk, targetDisk, home } = makePair();
  sh`cp -a ${ROOT}/out/debian-12 ${root}; cd ${root}; mkdir pool backups release; cp /etc/resolv.conf /etc/hosts etc
    seq 100000 > ${home}/numbers`;
  const mounts = command`cd ${root}; mount --bind . .; cd ${root}; mount -t proc proc proc; mount -t sysfs sysfs sys
    mount -t tmpfs -o noexec tmpfs tmp; mount --bind -o ro ${ROOT}/release release
    mount --bind ${sourceDisk.path} pool; mount --bind ${targetDisk.path} backups`;
  /** Each call has mounts of its own, which go away with it. */
  const attempt = (script: string) => {
    const inside = command`exec env -i HOME=/root PATH=/usr/local/bin:/usr/sbin:/usr/bin chroot . bash -e -o pipefail -c ${script}`;
    return start('unshare', ['--mount', 'bash', '--norc', '-ec', `${mounts}\n${inside}`]).finished;
  };
  const run = async (script: string): Promise<string> => {
    const { status, stdout, stderr } = await attempt(script);
    expect(status, `${script}\n${stdout}\n${stderr}`).toBe(0);
    return stdout.trim();
  };
  return { root, home, backups: targetDisk.path, pool: sourceDisk.path, attempt, run };
}

/** Backs up by hand and by the timer's command, verifies and restores, with the `snapferry` that the system has. */
export async function expectWorking({ run, root, pool }: ReturnType<typeof makeDebian>): Promise<void> {
  await run(`mkdir /etc/snapferry
    printf '[[volumes]]\\npath = "/pool/home"\\ntargets = [{ path = "/backups" }]\\n' > /etc/snapferry/config.toml
    snapferry run --log-file /var/log/snapferry.log
    echo changed > /pool/home/greeting
    snapferry install --timer daily --unit-dir /etc/systemd/system
    cd /; env -i $(sed -n 's/^ExecStart=//p' /etc/systemd/system/snapferry.service)`);
  expect(JSON.parse(sh`head -n 1 ${root}/var/log/snapferry.log`)).toMatchObject({ level: 30, msg: expect.any(String) });
  expect(JSON.parse(await run('snapferry verify --json --level full /backups'))).toMatchObject({ ok: true });
  await run('snapferry restore --no-incremental /backups /pool/restored');
  expect(sh`cd ${pool}; cmp home/numbers restored/numbers; cat restored/greeting`).toBe('changed');
}
