import { describe, test } from 'vitest';
import { IS_LONG, seeds } from './campaign.js';
import { SCENES } from './scenes.js';
import { strikeRepeatedly } from './strikes.js';

const kill = {
  async strike({ child, finished }) {
    child.kill('SIGKILL');
    return (await finished).status === 137;
  },
};

// The long form has 65 batches of 20.
describe.each([
  ['snapshot', 8],
  ['backup', 16],
  ['catch-up', 5],
  ['prune', 6],
  ['restore', 8],
  ['archive', 4],
  ['repair', 6],
  ['repair under serve', 2],
  ['repair of archives', 2],
  ['push under serve', 2],
  ['push to btrfs-progs', 2],
  ['ext4 image update', 2],
  ['btrfs image update', 2],
])('SIGKILL during the %s', (name, batches) => {
  test.each(seeds(batches))('seed %s', async (seed) => {
    await strikeRepeatedly(await SCENES[name]({}), kill, `kill ${name} ${seed}`, IS_LONG ? 20 : 2);
  });
});
