import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { snapferry } from '../support/cli.js';
import { makeDisk, makePair, scratch, shown, snapshot, subvolumesOn } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { COMMAND as C, encode, HEADER, little, streamOf, UUID, uuidBytes } from '../support/streams.js';
import { manifest } from '../support/tree.js';

/** Each must fail with its message, leave nothing in the destination, and touch nothing outside. */
async function expectRefused(makeCases: (outside: string) => [Buffer, string][]) {
  const { path } = makeDisk();
  const [into, outside] = [`${path}/into`, `${path}/outside`];
  sh`mkdir ${into}; btrfs -q subvolume create ${outside}; cd ${outside}; mkdir dir; head -c 8K /dev/urandom > secret`;
  const before = manifest(outside);
  for (const [index, [input, message]] of makeCases(outside).entries()) {
    const { status, stderr } = await snapferry('receive', into, { input, env: { SNAPFERRY_THREADS: index % 2 } });
    expect({ status, stderr }, `case ${index}`).toEqual({ status: 1, stderr: expect.stringContaining(message) });
    expect(stderr).not.toMatch(/\n\s+at /);
    expect(readdirSync(into)).toEqual([]);
  }
  expect(subvolumesOn(path)).toEqual(['outside']);
  expect(readdirSync(path).sort()).toEqual(['into', 'outside']);
  expect(manifest(outside)).toEqual(before);
}

test('damaged streams', async () => {
  const { home } = makePair();
  sh`head -c 300K /dev/urandom > ${home}/data`;
  const [one, file] = [snapshot(home, `${home}/../one`), `${scratch()}/stream`];
  const send = (...flags) => {
    sh`btrfs -q send ${[...flags, '-f', file, one]}`;
    return readFileSync(file);
  };
  const whole = send();
  const flipped = Buffer.from(whole);
  flipped[200_000] ^= 1;
  const extent = { path: 'f', offset: 0, fileLen: 4096, unencodedLen: 4096, unencodedOffset: 0 };
  const withFile = (command) => streamOf(encode(C.mkfile, { path: 'f' }), command);
  await expectRefused(() => [
    [Buffer.alloc(0), 'is empty'],
    [Buffer.from('just some text, long enough'), 'not a btrfs send stream'],
    [whole.subarray(0, 9), 'truncated'],
    [whole.subarray(0, 150_000), 'truncated'],
    [whole.subarray(0, -10), 'truncated'],
    [flipped, 'wrong checksum'],
    [send('--no-data'), '--no-data'],
    [Buffer.concat([HEADER.subarray(0, 13), little(3, 4)]), 'version 3'],
    [streamOf(encode(99, { path: 'f' })), 'unknown command 99'],
    [streamOf(Buffer.from('ffffffff0f0000000000', 'hex')), 'oversized length'],
    [streamOf(encode(C.mkfile)), 'lacks attribute'],
    [Buffer.concat([HEADER, encode(C.mkfile, { path: 'f' })]), 'before any subvolume'],
    [withFile(encode(C.write, { path: 'f', offset: 2n ** 63n, data: 'x' })), 'impossible offset'],
    [
      withFile(encode(C.encodedWrite, { ...extent, unencodedLen: 2 ** 40, compression: 2, data: 'x' })),
      'oversized length',
    ],
    [
      withFile(encode(C.encodedWrite, { ...extent, unencodedOffset: 1, compression: 2, data: 'x' })),
      'outside its extent',
    ],
    [withFile(encode(C.encodedWrite, { ...extent, compression: 44, data: 'x' })), 'unknown compression'],
  ]);
});

test('paths that leave the subvolume', async () => {
  await expectRefused((outside) => {
    const file = encode(C.mkfile, { path: 'f' });
    const toDirectory = encode(C.symlink, { path: 'out', pathLink: outside });
    const toFile = encode(C.symlink, { path: 'out', pathLink: `${outside}/secret` });
    const clone = (cloneUuid, clonePath) =>
      encode(C.clone, { path: 'f', offset: 0, cloneLen: 4096, cloneUuid, cloneCtransid: 1, clonePath, cloneOffset: 0 });
    const named = (path) => Buffer.concat([HEADER, encode(C.subvol, { path, uuid: UUID, ctransid: 1 }), encode(C.end)]);
    const up = '../../../outside';
    return [
      [named('../escaped'), 'not a plain name'],
      [named('.snapferry'), 'not a plain name'],
      [streamOf(encode(C.mkfile, { path: `${up}/new` })), "'..'"],
      [streamOf(encode(C.mkfile, { path: `${outside}/new` })), 'absolute'],
      [streamOf(encode(C.mkfile, { path: 'a\0b' })), 'NUL'],
      [streamOf(file, encode(C.rename, { path: 'f', pathTo: `${up}/new` })), "'..'"],
      [streamOf(encode(C.rename, { path: `${up}/secret`, pathTo: 'f' })), "'..'"],
      [streamOf(encode(C.link, { path: 'f', pathLink: `${up}/secret` })), "'..'"],
      [streamOf(file, clone(UUID, `${up}/secret`)), "'..'"],
      [streamOf(toDirectory, encode(C.mkdir, { path: 'out/new' })), 'symlink'],
      [streamOf(toDirectory, encode(C.unlink, { path: 'out/secret' })), 'symlink'],
      [streamOf(toDirectory, encode(C.rmdir, { path: 'out/dir' })), 'symlink'],
      [streamOf(toDirectory, encode(C.link, { path: 'f', pathLink: 'out/secret' })), 'symlink'],
      [streamOf(toDirectory, encode(C.chown, { path: 'out/secret', uid: 7, gid: 7 })), 'symlink'],
      [streamOf(toFile, encode(C.write, { path: 'out', offset: 0, data: 'x' })), 'symlink'],
      [streamOf(toFile, encode(C.truncate, { path: 'out', size: 0 })), 'symlink'],
      [streamOf(toFile, encode(C.chmod, { path: 'out', mode: 0o777 })), 'symlink'],
      [streamOf(toFile, file, clone(UUID, 'out')), 'symlink'],
      // A directory that the receiver has open is swapped for a symlink.
      [
        streamOf(
          encode(C.mkdir, { path: 'out' }),
          encode(C.mkfile, { path: 'out/f' }),
          encode(C.rename, { path: 'out', pathTo: 'moved' }),
          toDirectory,
          encode(C.mkfile, { path: 'out/new' }),
        ),
        'symlink',
      ],
      [
        streamOf(
          encode(C.mknod, { path: 'dev', mode: 0o20666, rdev: 0x103 }),
          encode(C.write, { path: 'dev', offset: 0, data: 'x' }),
        ),
        'not a regular file',
      ],
      [streamOf(file, clone(uuidBytes(shown(outside, 'UUID')), 'secret')), 'no read-only, unchanged copy'],
    ];
  });
});

test("a symlink's own owner, times and xattrs are set, and never its target's", async () => {
  const { path } = makeDisk();
  sh`mkdir ${path}/outside; echo secret > ${path}/outside/secret`;
  const before = manifest(`${path}/outside`);
  const input = streamOf(
    encode(C.symlink, { path: 'out', pathLink: `${path}/outside/secret` }),
    encode(C.chown, { path: 'out', uid: 7, gid: 7 }),
    encode(C.setXattr, { path: 'out', xattrName: 'trusted.x', xattrData: 'y' }),
    encode(C.utimes, { path: 'out', atime: Buffer.alloc(12), mtime: Buffer.alloc(12) }),
  );
  expect(await snapferry('receive', path, { input })).toMatchObject({ status: 0 });
  expect(sh`stat -c '%u %Y' ${path}/made/out`).toBe('7 0');
  expect(manifest(`${path}/outside`)).toEqual(before);
});

test('a name in a stream cannot drive the terminal', async () => {
  const input = streamOf(encode(C.unlink, { path: '\x1b[2J' }));
  const { stderr } = await snapferry('receive', makeDisk().path, { input });
  expect(stderr).toContain('\\x1b[2J');
  expect((await snapferry('receive', '--dump', { input })).stdout + stderr).not.toContain('\x1b');
});
