import type { Volume } from '../../boot/volumes.js';
import type { Disk } from '../disk.js';
import type { Chain, Menu } from '../model.js';
import { eachWay } from '../script/guesses.js';
import type { Tree } from '../tree.js';
import { extlinuxMenu } from './extlinux.js';
import { UBootScript } from './u-boot-script.js';

const inBothFolders = (...names: string[]): string[] =>
  ['/', '/boot/'].flatMap((folder) => names.map((name) => folder + name));

/** In the order in which U-Boot looks for them. */
const STANDARD = inBothFolders('extlinux/extlinux.conf', 'boot.scr.uimg', 'boot.scr');
/** The U-Boots of some vendors read these instead. */
const OF_VENDORS = inBothFolders('boot.ini', 'uEnv.txt');

async function* scriptMenus(disk: Disk, tree: Tree, path: string): AsyncIterable<Menu> {
  let isLikeliest = true;
  for await (const menu of eachWay((guess) => new UBootScript(disk, tree, path, guess).follow())) {
    // A way on which the script just gives up is no way to boot.
    if (isLikeliest || menu.tried.some(({ loads, isDoubtful }) => loads.length > 0 || isDoubtful)) yield menu;
    isLikeliest = false;
  }
}

/** U-Boot searches the bootable partitions first, and reads btrfs from its default subvolume. */
export async function uBootChains(volumes: readonly Volume[], disk: Disk): Promise<Chain[]> {
  const rank = ({ number }: Volume): number => (disk.raw.bootable.includes(number) ? 0 : 1);
  const chains: Chain[] = [];
  for (const volume of [...volumes].sort((one, other) => rank(one) - rank(other))) {
    const tree = disk.tree(volume);
    if (!tree) continue;
    const standard = await tree.existing(STANDARD);
    for (const path of [...standard, ...(await tree.existing(OF_VENDORS))]) {
      // Most uEnv.txt files only hold variables for a script.
      if (/\.txt$/i.test(path) && !/^uenvcmd=/m.test((await tree.bytes(path))?.toString() ?? '')) continue;
      chains.push({
        loader: standard.includes(path) ? 'U-Boot' : tree.name(path),
        menus: /\.conf$/i.test(path) ? [await extlinuxMenu(tree, path)] : scriptMenus(disk, tree, path),
      });
    }
  }
  return chains;
}
