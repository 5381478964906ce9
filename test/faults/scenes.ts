import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect } from 'vitest';
import { armbian, expectNothingAttached, expectSameSystem } from '../image/cards.js';
import { markedFile, reach, rot } from '../recover/rot.js';
import { json, succeed } from '../support/cli.js';
import {
  awaitDetached,
  makePair,
  onCleanup,
  scratch,
  subvolumesOn,
  snapshot as takeSnapshot,
  unmount,
  visible,
} from '../support/disk.js';
import { bash, sh } from '../support/shell.js';
import { startRelay, startSshd } from '../support/sshd.js';
import { expectManifest, manifest, mutate } from '../support/tree.js';

/** One command, on disks of its own, that can be struck by a fault again and again. */
export interface Scene {
  args: unknown[];
  /** Gives the command something to do. */
  change(seed: string): Promise<void>;
  /** After any end: all that is visible is whole, and all that `output` reports as done is there. */
  expectSound(output: string): Promise<void>;
  /** After an undisturbed run: the work is done, and nothing is left over. */
  expectFinished(): Promise<void>;
  /** For the faults that need them. */
  disks?: ReturnType<typeof makePair>['sourceDisk'][];
  relay?: Awaited<ReturnType<typeof startRelay>>;
}

export interface SceneOptions {
  /** For `makeDisk`. */
  disk?: () => object;
  flags?: unknown[];
}

const LEFTOVER = /unfinished|writing|checkpoint|restoring|incomplete|pruning|removing|damaged|\.part-|upload/;
const lastReported = (output: string, pattern: RegExp) => [...output.matchAll(pattern)].at(-1)?.[1];

function expectNoLeftovers(...folders: string[]): void {
  const names = folders
    .flatMap((folder) => [folder, `${folder}/.snapferry`])
    .flatMap((folder) => (existsSync(folder) ? readdirSync(folder) : []));
  expect(names.filter((name) => LEFTOVER.test(name))).toEqual([]);
}

/** The read-only subvolumes in a folder, oldest first. A backup's identity is its received UUID. */
function sealedIn(folder: string): { name: string; identity: string; received: boolean }[] {
  const lines = existsSync(folder) ? sh`btrfs subvolume list -r -u -R --sort=ogen ${folder}` : '';
  return [...lines.matchAll(/received_uuid (\S+) +uuid (\S+) path [^/\n]+\/([^./\n]+)$/gm)].map(
    ([, from, own, name]) => ({
      name,
      identity: from === '-' ? own : from,
      received: from !== '-',
    }),
  );
}

/** A source whose every state is known, by the UUID of the snapshots that were taken of it. */
function changingSource({ disk = () => ({}), flags = [] }: SceneOptions, ...compare: string[]) {
  const pair = makePair({ source: disk(), target: disk() });
  const folder = `${pair.sourceDisk.path}/snapshots`;
  const trees = new Map<string, string[]>();
  let newest: string[] = [];
  const treeOf = (uuid: string): string[] => trees.get(uuid) ?? trees.set(uuid, newest).get(uuid);
  return {
    ...pair,
    folder,
    disks: [pair.sourceDisk, pair.targetDisk],
    series: ['-f', folder, '-p', 'home-', '--checkpoint-bytes', '1M', ...flags],
    async change(seed: string, size = '6M') {
      for (const { identity } of sealedIn(folder)) treeOf(identity);
      mutate(pair.home, seed, 20, '--no-preallocation');
      sh`cd ${pair.home}; mkdir -p .own; head -c ${size} /dev/urandom > .own/large; chattr +d .own/large; sync -f .`;
      newest = manifest(pair.home, ...compare);
    },
    expectNewest: (path: string) => expectManifest(path, newest, ...compare),
    /** btrfs receive builds on any subvolume that has the parent's identity, hidden or not. */
    expectNoImpostor() {
      const { path } = pair.targetDisk;
      for (const [, identity, name] of sh`btrfs subvolume list -R ${path}`.matchAll(
        /uuid (\w\S+) +path (.*unfinished.*)/g,
      ))
        expectManifest(`${path}/${name}`, treeOf(identity), ...compare);
    },
    expectWholeBackups() {
      const sealed = sealedIn(pair.dest).filter(({ received }) => received);
      expect(sealed.map(({ name }) => name).sort()).toEqual(visible(pair.dest));
      for (const { name, identity } of sealed) {
        expectManifest(`${pair.dest}/${name}`, treeOf(identity), ...compare);
        expect(readdirSync(`${pair.dest}/.snapferry`)).toContain(`${identity}.flags.json`);
      }
    },
  };
}

function backupScene(source: ReturnType<typeof changingSource>, location: string, flags: unknown[] = []): Scene {
  const { home, folder, dest, sourceDisk, targetDisk } = source;
  const run = [source.series, flags, home, location];
  return {
    disks: source.disks,
    args: ['-N', 2, '-n', 2, ...run],
    change: source.change,
    async expectSound(output) {
      const [taken, sent] = [/Took the snapshot \S*\/(\S+)/g, /Sent (\S+) to/g].map((each) =>
        lastReported(output, each),
      );
      if (taken) expect(visible(folder)).toContain(taken);
      if (sent) expect(visible(dest)).toContain(sent);
      expect(
        sealedIn(folder)
          .map(({ name }) => name)
          .sort(),
      ).toEqual(visible(folder));
      source.expectWholeBackups();
    },
    async expectFinished() {
      source.expectNewest(`${dest}/${sealedIn(dest).at(-1).name}`);
      expect(visible(dest).length).toBeLessThanOrEqual(2);
      expect(subvolumesOn(targetDisk.path)).toEqual(visible(dest).map((name) => `backups/${name}`));
      expect(subvolumesOn(sourceDisk.path)).toEqual(['home', ...visible(folder).map((name) => `snapshots/${name}`)]);
      expect(visible(folder).length).toBeLessThanOrEqual(2);
      expect(readdirSync(`${dest}/.snapferry`).filter((name) => name.endsWith('.flags.json'))).toHaveLength(
        visible(dest).length,
      );
      expectNoLeftovers(home, folder, dest);
    },
  };
}

async function backup(options: SceneOptions): Promise<Scene> {
  const source = changingSource(options);
  return backupScene(source, source.dest);
}

/** Tiny backups in a row, which share commits. */
async function catchUp(options: SceneOptions): Promise<Scene> {
  const source = changingSource(options);
  const { series, home, folder, dest, targetDisk } = source;
  const scene = backupScene(source, dest);
  let taken = 0;
  return {
    ...scene,
    args: [series, '-S', home, dest],
    async change(seed) {
      for (const place of [folder, dest])
        for (const name of visible(place).slice(0, -1)) sh`btrfs -q subvolume delete ${place}/${name}`;
      for (let step = 0; step < 5; step++) {
        await source.change(`${seed} ${step}`, '20K');
        takeSnapshot(home, `${folder}/home-${2000 + taken++}0101-000000`);
      }
      sh`sync -f ${targetDisk.path}`;
    },
    async expectSound(output) {
      await scene.expectSound(output);
      source.expectNoImpostor();
    },
    async expectFinished() {
      source.expectWholeBackups();
      expect(subvolumesOn(targetDisk.path)).toEqual(visible(folder).map((name) => `backups/${name}`));
      expectNoLeftovers(dest);
    },
  };
}

async function snapshot(options: SceneOptions): Promise<Scene> {
  const source = changingSource(options);
  const { folder, home, sourceDisk } = source;
  return {
    ...backupScene(source, source.dest),
    args: [source.series, '-N', 2, home],
    async expectFinished() {
      source.expectNewest(`${folder}/${sealedIn(folder).at(-1).name}`);
      expect(subvolumesOn(sourceDisk.path)).toEqual(['home', ...visible(folder).map((name) => `snapshots/${name}`)]);
      expect(visible(folder).length).toBeLessThanOrEqual(2);
      expectNoLeftovers(home, folder);
    },
  };
}

async function prune(options: SceneOptions): Promise<Scene> {
  const source = changingSource(options);
  const { series, home, dest } = source;
  const scene = backupScene(source, dest, ['-S']);
  return {
    ...scene,
    async change(seed) {
      await source.change(seed);
      for (let extra = 0; extra < 2; extra++) await succeed(series, home, dest);
    },
    async expectSound(output) {
      await scene.expectSound(output);
      expect(visible(dest).length).toBeGreaterThanOrEqual(2);
    },
  };
}

const push =
  (serve: boolean) =>
  async (options: SceneOptions): Promise<Scene> => {
    const source = changingSource(options, ...(serve ? [] : ['--no-holes']));
    const server = await startSshd(scratch(), onCleanup, { serve });
    const relay = await startRelay(server.port, onCleanup);
    const scene = backupScene(source, server.url(source.dest, relay.port), [...server.flags, '--retries', 0]);
    return {
      ...scene,
      relay,
      async expectSound(output) {
        // The far side goes on for a moment after the client.
        expect(await bash`flock -w 30 ${source.dest}/.snapferry/target.lock true`).toMatchObject({ status: 0 });
        await scene.expectSound(output);
      },
    };
  };

async function restore(options: SceneOptions): Promise<Scene> {
  const source = changingSource(options);
  const { series, home, dest, sourceDisk } = source;
  const pool = `${sourceDisk.path}/pool`;
  const restored = `${pool}/restored`;
  sh`btrfs -q subvolume create ${pool}`;
  const clear = () =>
    sh`for old in ${pool}/* ${pool}/.snapferry/restored-*; do [ ! -d "$old" ] || btrfs -q subvolume delete "$old"; done`;
  return {
    disks: source.disks,
    args: ['restore', '--replace', '--no-incremental', dest, restored],
    async change(seed) {
      await source.change(seed);
      await succeed(series, '-N', 1, '-n', 1, home, dest);
      clear();
      sh`btrfs -q subvolume create ${restored}; echo precious > ${restored}/old; sync -f ${pool} ${dest}`;
    },
    async expectSound(output) {
      expect(sh`cat ${pool}/*/old`).toBe('precious');
      if (output.includes('Restored') || !existsSync(`${restored}/old`)) source.expectNewest(restored);
    },
    async expectFinished() {
      source.expectNewest(restored);
      expect(sh`cat ${pool}/*/old; lsattr ${restored}/.own/large`).toMatch(/^precious\n-+d/);
      expectNoLeftovers(pool, dest);
    },
  };
}

async function archive(options: SceneOptions): Promise<Scene> {
  const source = changingSource(options);
  const { series, home, folder, dest, sourceDisk } = source;
  const manifests = () => visible(dest).filter((name) => name.endsWith('.manifest.json'));
  return {
    disks: source.disks,
    args: [series, '-N', 2, '-n', 2, '--full-every', 2, '--part-size', '2M', home, `raw://${dest}`],
    change: source.change,
    async expectSound(output) {
      const sent = lastReported(output, /Sent (\S+) to/g);
      if (sent) expect(manifests()).toContain(`${sent}.manifest.json`);
      if (manifests().length > 0) await succeed('verify', `raw://${dest}`);
    },
    async expectFinished() {
      const named = manifests().flatMap((name) => [
        name,
        ...JSON.parse(readFileSync(`${dest}/${name}`, 'utf8')).parts.map(({ file }) => file),
      ]);
      expect(visible(dest)).toEqual(named.sort());
      expect(readdirSync(`${dest}/.snapferry`).filter((name) => name.endsWith('.flags.json'))).toHaveLength(
        manifests().length,
      );
      expectNoLeftovers(home, folder, dest);
      const copy = `${sourceDisk.path}/copy`;
      await succeed('restore', '--no-incremental', `raw://${dest}`, copy);
      source.expectNewest(copy);
      sh`btrfs -q subvolume delete ${copy} ${sourceDisk.path}/.snapferry/restored-*`;
    },
  };
}

/** Three backups share a bad block, and a subvolume among them was also changed. */
const repair =
  (kind: 'here' | 'serve' | 'archives') =>
  async (options: SceneOptions): Promise<Scene> => {
    const source = changingSource(options);
    const { series, home, folder, dest, sourceDisk, targetDisk } = source;
    const store = kind === 'archives' ? [`raw://${dest}`] : await reach(kind, dest);
    const listed = async () => (await succeed('list', store)).locations[0].items.map(({ name }) => name);
    let names: string[];
    return {
      args: ['verify', '--repair', store],
      async change(seed) {
        await source.change(seed);
        markedFile(`${home}/.own/photo`, `PHOTO ${seed}.`);
        for (const first of [['-I'], [], []])
          await succeed(series, first, '-N', 3, '-n', 3, '--compress', 'none', home, store);
        names = await listed();
        const last = `${dest}/${names[2]}`;
        if (kind !== 'archives')
          sh`btrfs property set -f ${last} ro false; touch ${last}/added; btrfs property set ${last} ro true`;
        rot(targetDisk, `PHOTO ${seed}.`);
      },
      async expectSound() {
        expect(await bash`flock -w 30 ${dest}/.snapferry/target.lock true`).toMatchObject({ status: 0 });
        expect(await listed()).toEqual(names);
        // Nothing but the known damage may be found.
        const { backups } = await json('verify', '--level', 'full', '--scratch', sourceDisk.path, store);
        const known =
          /^\.own\/photo: its data cannot be read|^\.: (it has no received UUID|its chain is broken)|^[^/]*\.btrfs: /;
        const found = backups.flatMap(({ problems }) => problems.map(({ path, problem }) => `${path}: ${problem}`));
        expect(found.filter((line) => !known.test(line))).toEqual([]);
      },
      async expectFinished() {
        await succeed('verify', '--level', 'full', '--scratch', sourceDisk.path, store);
        // The next run clears away what a killed repair has hidden.
        await succeed('-S', series, home, store);
        if (kind === 'archives') return;
        for (const name of names) expectManifest(`${dest}/${name}`, manifest(`${folder}/${name}`));
        expect(subvolumesOn(targetDisk.path)).toEqual(names.map((name) => `backups/${name}`).sort());
        expectNoLeftovers(dest);
      },
    };
  };

const imageUpdate = (mkfs?: string[]) => async (): Promise<Scene> => {
  const { root, image } = armbian(mkfs);
  await succeed('image', '--root', root, image);
  const view = scratch();
  const inImage = (look: () => void) => {
    sh`mount -o ro,loop,offset=4M ${image} ${view}`;
    try {
      look();
    } finally {
      unmount(view);
    }
  };
  const dataOf = (system: string) => manifest(`${system}/var/lib/data`, '--no-holes');
  let before: string[];
  return {
    args: ['image', '-U', '--root', root, image, 0],
    async change(seed) {
      before = dataOf(root);
      mutate(`${root}/var/lib/data`, seed, 20);
      // The image has to grow and shrink.
      sh`cd ${root}/home; if [ -e large ]; then rm large; else head -c 30M /dev/urandom > large; fi`;
    },
    async expectSound(output) {
      awaitDetached(image);
      if ((await json('image', 'verify', image)).status !== 0) return expect(output).not.toContain('Updated');
      inImage(() => expect([before, dataOf(root)]).toContainEqual(dataOf(view)));
    },
    async expectFinished() {
      expectNothingAttached(image);
      expect(readdirSync(dirname(image))).toEqual(['board.img']);
      inImage(() => expectSameSystem(view, root, /^b'\.\/(etc\/fstab|boot\/.*)'/));
      if (mkfs) expect(subvolumesOn(root)).toHaveLength(1);
    },
  };
};

export const SCENES = {
  snapshot,
  backup,
  'catch-up': catchUp,
  prune,
  restore,
  archive,
  repair: repair('here'),
  'repair under serve': repair('serve'),
  'repair of archives': repair('archives'),
  'push under serve': push(true),
  'push to btrfs-progs': push(false),
  'ext4 image update': imageUpdate(),
  'btrfs image update': imageUpdate(['mkfs.btrfs', '-q', '-K']),
};
