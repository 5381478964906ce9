import { writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { flash } from '../image/cards.js';
import { ROOT, sh } from '../support/shell.js';
import { FILESYSTEMS, insertCard, tourImage } from './boards.js';
import { unpack } from './machine.js';
import { expectNoneLost, RELEASES, released } from './releases.js';

describe.each(RELEASES)('release %s', (release) => {
  test.each(FILESYSTEMS)('its %s image is verified and updated, with the released JSON keys', async (filesystem) => {
    const directory = unpack(`${release}/${filesystem}-board`);
    const root = insertCard(directory);
    writeFileSync(`${root}/home/changed`, 'new\n');
    expectNoneLost(released(`${filesystem}-image-reports`), await tourImage(ROOT, directory, root));
    expect(sh`cd ${flash(`${directory}/board.img`, 1).root}/home; cat changed; wc -l < kept`).toBe('new\n5000');
  });
});
