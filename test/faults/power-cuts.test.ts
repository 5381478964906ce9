import { describe, test } from 'vitest';
import { makeDisk } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { IS_LONG, seeds } from './campaign.js';
import { SCENES, type Scene } from './scenes.js';
import { strikeRepeatedly } from './strikes.js';

/** The disks go back to what had reached them when the run was held still. */
const powerCut = ({ disks }: Scene) => ({
  async strike({ child, finished }) {
    child.kill('SIGSTOP');
    // A reflink is atomic, and the kernel may still be writing.
    for (const { image } of disks) sh`cp --reflink=always ${image} ${image}.cut`;
    child.kill('SIGKILL');
    const { status } = await finished;
    for (const disk of disks) {
      disk.unmount();
      sh`mv ${disk.image}.cut ${disk.image}`;
      disk.mount();
    }
    return status === 137;
  },
});

describe.each([
  ['backup', 4],
  ['catch-up', 6],
  ['prune', 2],
  ['restore', 2],
  ['archive', 2],
])('a power cut during the %s', (name, batches) => {
  test.each(seeds(batches))('seed %s', async (seed) => {
    const { path } = makeDisk({ size: '4G' });
    const scene = await SCENES[name]({ disk: () => ({ storedIn: path, options: 'commit=300' }) });
    await strikeRepeatedly(scene, powerCut(scene), `cut ${name} ${seed}`, IS_LONG ? 15 : 1);
  });
});
