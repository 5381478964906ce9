import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { detachOnCleanup, makeDisk, scratch, unmount, visible } from '../support/disk.js';
import { asIf, restoredText, subvolume } from '../support/pasts.js';
import { sh } from '../support/shell.js';
import { randomFrom, seeds } from './campaign.js';

// A model of a machine with a past. Each snapshot holds the number of the run that took it, in the file `mark`.

const SEQUENCES = 5;
const STEPS = 16;
const SIZE = { size: '300M' };

const marksIn = (folder: string): number[] =>
  visible(folder)
    .filter((name) => existsSync(`${folder}/${name}/mark`))
    .map((name) => Number(readFileSync(`${folder}/${name}/mark`, 'utf8')))
    .sort((one, other) => one - other);

/** Of the read-only subvolumes on a disk, as btrfs-progs sees them. */
const identitiesOn = (disk: string): string[] =>
  [...sh`btrfs subvolume list -ruR ${disk}`.matchAll(/received_uuid (\S+)\s+uuid (\S+)/g)].map(([, received, own]) =>
    received === '-' ? own : received,
  );

class Machine {
  readonly log: string[] = [];
  pool = makeDisk(SIZE);
  /** The mount point lies on btrfs, so nothing but snapferry's own care keeps backups out of it. */
  readonly usb = `${makeDisk(SIZE).path}/usb`;
  readonly store = `${this.usb}/backups`;
  readonly disks = [makeDisk(SIZE), makeDisk(SIZE)].map(({ path }) => ({ path, owner: '', isEnrolled: false }));
  readonly stateDirectory = scratch();
  mounted: (typeof this.disks)[number] | undefined;
  settings = { name: 'home', host: 'laptop', clock: '+0d', zone: 'Europe/Berlin', format: '%Y%m%d-%H%M%S' };
  /** A restore and a rename with no run in between can leave a snapshot folder no way to know its source. */
  sinceLastRun = new Set<string>();
  runs = 0;
  made = 0;
  readonly isFolderInside: boolean;
  readonly keep: { snapshots: number; backups: number };

  constructor(readonly random: () => number) {
    this.isFolderInside = random() < 0.5;
    this.keep = { snapshots: this.pick([1, 2, 4]), backups: this.pick([1, 2, 3, 99]) };
    this.log.push(JSON.stringify({ inside: this.isFolderInside, ...this.keep }));
    subvolume(this.source);
    sh`mkdir ${this.usb}`;
    detachOnCleanup(this.usb);
    this.plugIn(this.disks[0]);
  }

  get source() {
    return `${this.pool.path}/${this.settings.name}`;
  }
  get folder() {
    return this.isFolderInside ? `${this.source}/.snapshots` : `${this.pool.path}/snapshots`;
  }
  get circumstances() {
    return asIf({ ...this.settings, env: { SNAPFERRY_STATE_DIR: this.stateDirectory } });
  }

  pick<T>(choices: readonly T[]): T {
    return choices[Math.floor(this.random() * choices.length)];
  }

  plugIn(disk: Machine['mounted']): void {
    if (this.mounted) unmount(this.usb);
    if (disk) sh`mount --bind ${disk.path} ${this.usb}`;
    this.mounted = disk;
  }

  command(name: string, ...more: string[]) {
    const { keep, settings } = this;
    const policy = ['-N', keep.snapshots, '-n', keep.backups];
    const series = ['-p', 'v-', '-f', this.folder, '--timestamp-format', settings.format];
    return json(name, policy, series, more, this.source, this.store, this.circumstances);
  }

  /** --adopt is allowed for a disk that is new, and where the name has changed and nothing shows whose the series is. */
  async commandAsOwner(name: string) {
    const disk = this.mounted;
    const owner = [this.settings.host, this.source].join();
    const held = disk ? marksIn(this.store) : [];
    const isProven = disk?.owner === owner || marksIn(this.folder).includes(held.at(-1));
    const isStranger = !this.isFolderInside && this.sinceLastRun.size === 2;
    const excuses = [
      ...(disk && !disk.isEnrolled ? ['TARGET_ABSENT'] : []),
      ...(isStranger || (disk?.isEnrolled && !isProven) ? ['WRONG_OWNER'] : []),
    ];
    const adopts = excuses.length > 0 && excuses.includes((await this.command(name, '--dry-run')).errors[0]?.code);
    this.sinceLastRun.clear();
    if (adopts) this.log.push('  with --adopt');
    const report = await this.command(name, ...(adopts ? ['--adopt'] : []));
    if (disk) Object.assign(disk, { owner, isEnrolled: true });
    if (!disk) expect(visible(this.usb), 'nothing is written under the empty mount point').toEqual([]);
    expect(
      report.errors.map((error) => error.code),
      report.stderr,
    ).toEqual(disk ? [] : ['TARGET_ABSENT']);
    return report;
  }

  async run(): Promise<void> {
    sh`echo ${++this.runs} > ${this.source}/mark; head -c 20K /dev/urandom > ${this.source}/file-${this.runs % 3}`;
    const snapshots = [...marksIn(this.folder), this.runs];
    const backups = this.mounted ? marksIn(this.store) : [];
    const local = new Set(identitiesOn(this.pool.path));
    const haveCommon = this.mounted && identitiesOn(this.mounted.path).some((identity) => local.has(identity));
    const { transfers, stderr } = await this.commandAsOwner('run');
    const full = transfers.filter(({ parent }) => parent === null);
    expect(full.length, `a transfer is incremental whenever it can be\n${stderr}`).toBe(
      this.mounted && !haveCommon ? 1 : 0,
    );
    if (full.length > 0 && backups.length > 0) expect(full[0].full_because).toBeTruthy();
    await this.expectKept(
      snapshots,
      [...new Set([...backups, ...snapshots])].sort((one, other) => one - other),
    );
  }

  async prune(): Promise<void> {
    const [snapshots, backups] = [marksIn(this.folder), this.mounted ? marksIn(this.store) : []];
    await this.commandAsOwner('prune');
    await this.expectKept(snapshots, backups);
  }

  async expectKept(snapshots: number[], backups: number[]): Promise<void> {
    expect(marksIn(this.folder), 'the newest snapshots are kept').toEqual(
      expect.arrayContaining(snapshots.slice(-this.keep.snapshots)),
    );
    if (!this.mounted || backups.length === 0) return;
    expect(marksIn(this.store), 'the newest backups are kept').toEqual(
      expect.arrayContaining(backups.slice(-this.keep.backups)),
    );
    expect(await restoredText(this.store, 'mark', this.circumstances), 'the last one made is restored').toBe(
      String(backups.at(-1)),
    );
  }

  change(key: keyof Machine['settings'], choices: string[]): string {
    this.settings[key] = this.pick(choices);
    return this.settings[key];
  }

  rename(): void {
    const old = this.source;
    this.settings.name = `home-${++this.made}`;
    sh`mv ${old} ${this.source}`;
    this.sinceLastRun.add('rename');
  }

  rollBack(): string | undefined {
    const name = this.pick(visible(this.folder).filter((each) => existsSync(`${this.folder}/${each}/mark`)));
    if (!name) return undefined;
    const aside = `${this.pool.path}/broken-${++this.made}`;
    const from = `${this.isFolderInside ? `${aside}/.snapshots` : this.folder}/${name}`;
    sh`mv ${this.source} ${aside}; btrfs -q subvolume snapshot ${from} ${this.source}`;
    return name;
  }

  async restore(ontoNewDisk: boolean): Promise<string | undefined> {
    const name = this.mounted && this.pick(visible(this.store));
    if (!name) return undefined;
    this.sinceLastRun.add('restore');
    if (ontoNewDisk) {
      this.pool.unmount();
      this.pool = makeDisk({ ...SIZE, at: this.pool.path });
      // Another filesystem has to show that the series is its own.
      for (const disk of this.disks) disk.owner = '';
    }
    await succeed(
      'restore',
      '--snapshot',
      name,
      ontoNewDisk ? [] : '--replace',
      this.store,
      this.source,
      this.circumstances,
    );
    return name;
  }
}

const EVENTS: Record<string, (machine: Machine) => unknown> = {
  clock: (machine) => machine.change('clock', ['+0d', '-3h', '+5h', '-40d', '+400d', '-1500d']),
  zone: (machine) => machine.change('zone', ['Europe/Berlin', 'America/Los_Angeles', 'Pacific/Kiritimati']),
  format: (machine) => machine.change('format', ['%Y%m%d-%H%M%S', '%F_%H-%M', '%d.%m.%Y']),
  'host name': (machine) => machine.change('host', ['laptop', 'at-work', 'localhost']),
  rename: (machine) => machine.rename(),
  rollback: (machine) => machine.rollBack(),
  'swap disks': (machine) => machine.plugIn(machine.disks.find((disk) => disk !== machine.mounted)),
  'take the disk away': (machine) => machine.plugIn(undefined),
  'restore in place': (machine) => machine.restore(false),
  'restore onto a new disk': (machine) => machine.restore(true),
  'lose the state': (machine) => sh`rm -f ${machine.folder}/.snapferry/*.source.json`,
  prune: (machine) => machine.prune(),
};

const sequences = seeds(100).flatMap((seed) => Array.from({ length: SEQUENCES }, (_, index) => `${seed}.${index}`));

test.each(sequences)('history %s: order, retention and parents hold through whatever happens', async (seed) => {
  const machine = new Machine(randomFrom(seed));
  try {
    for (let step = 0; step <= STEPS; step++) {
      const isRun = step === 0 || step === STEPS || machine.random() < 0.4;
      const event = isRun ? 'run' : machine.pick(Object.keys(EVENTS));
      const at = machine.log.push(event) - 1;
      machine.log[at] += ` ${(await (isRun ? machine.run() : EVENTS[event](machine))) ?? ''}`;
    }
  } catch (thrown) {
    thrown.message += `\nafter:\n${machine.log.join('\n')}`;
    throw thrown;
  }
});
