import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { expect, test } from 'vitest';
import { withCleanup } from '../../../src/base/async.js';
import { SILENT } from '../../../src/base/context.js';
import { directoryFiles } from '../../../src/image/boot/file-tree.js';
import { openCard } from '../../../src/image/card.js';
import { ContentSearch } from '../../../src/image/hidden-ids/content.js';
import { findHiddenIds } from '../../../src/image/hidden-ids/find.js';
import { Needles } from '../../../src/image/hidden-ids/needles.js';
import { findInFirmware } from '../../../src/image/hidden-ids/running.js';
import { scratch, unmountEverywhere } from '../../support/disk.js';
import { sh } from '../../support/shell.js';
import { armbian, gptBoard, manjaro, tagOf } from '../cards.js';

const context = { log: SILENT, signal: new AbortController().signal };
const ID = '0123abcd-4567-89ef-a1b2-c3d4e5f60718';
const OTHER_ID = ID.replace('718', '719');

async function* inPieces(bytes: Buffer, size: number) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

test.each([
  ['text', Buffer.from(ID), true],
  ['upper case', Buffer.from(ID.toUpperCase()), true],
  ['no dashes', Buffer.from(ID.replaceAll('-', '')), true],
  ['a unit name', Buffer.from(ID.replaceAll('-', '\\x2d')), true],
  ['UTF-16', Buffer.from(ID, 'utf16le'), true],
  ['bytes', Buffer.from(ID.replaceAll('-', ''), 'hex'), true],
  ["GPT's byte order", Buffer.from('cdab23016745ef89a1b2c3d4e5f60718', 'hex'), true],
  ['a shortened PARTUUID', Buffer.from('PARTUUID=0123abcd '), true],
  ["a subvolume's number", Buffer.from('subvolid=257'), true],
  ['another id', Buffer.from(OTHER_ID), false],
  ['the bare option', Buffer.from('subvolid=%llu subvolid=5,'), false],
])('searches for an id as %s', async (_form, bytes, isFound) => {
  const padded = Buffer.concat([Buffer.alloc(995), bytes, Buffer.alloc(300)]);
  for (const size of [7, 1000, 5000])
    expect((await new Needles([ID, 'subvolid=']).search(inPieces(padded, size))) !== undefined).toBe(isFound);
});

/** Leaves `text`, which names $id, `kernel`, which is that compressed, and an initramfs `rd` that holds it. */
const PIECES = `mkdir -p conf; { seq 300; echo root=UUID=$id; seq 300; } | tee conf/root > text; gzip -9 < text > kernel
  find conf | cpio --quiet -o -H newc | zstd > rd; seq 50 > plain
  poke() { printf "$3" | dd of=$1 bs=1 seek=$(($2)) conv=notrunc status=none; }
  le32() { printf '\\\\x%02x\\\\x%02x' $(($1 % 256)) $(($1 / 256)); }
  pe() { poke out 0 MZ; poke out 0x3c '\\x80'; poke out 0x80 PE; poke out 0xdc '\\x0a'; }`;

function made(script: string): (ids: string[]) => Promise<string | undefined> {
  const directory = scratch();
  sh`cd ${directory}; id=${ID}; eval ${PIECES}; eval ${script}`;
  return (ids) =>
    new ContentSearch(new Needles(ids), context).search(() => inPieces(readFileSync(`${directory}/out`), 999));
}

test.each([
  ['an initramfs', 'cp rd out'],
  [
    "an initramfs, in a unit's name",
    String.raw`touch "$(sed 's/-/\\x2d/g' <<< $id).device"; ls *.device | cpio --quiet -o -H newc | gzip > out`,
  ],
  ['a compressed kernel', 'cat kernel plain > out'],
  ['a zImage', String.raw`poke out 0x24 '\x18\x28\x6f\x01\x1f\x8b\x08'; cat plain kernel plain >> out`],
  ['a uImage', 'mkimage -A arm -T kernel -C gzip -d kernel out'],
  ['a uImage with several files', 'mkimage -A arm -T multi -C none -d plain:rd out'],
  ['a FIT image', 'mkimage -f auto -A arm -T kernel -C none -d plain -i rd out'],
  ['a FIT image with external data', 'mkimage -f auto -E -A arm -T kernel -C gzip -d kernel out'],
  [
    'an Android boot image',
    String.raw`poke out 0 'ANDROID!\x10'; poke out 16 $(le32 $(stat -c %s rd)); poke out 37 '\x08'; truncate -s 4K out; cat rd >> out`,
  ],
  ['a kernel that EFI can start', 'pe; poke out 0x38 ARMd; cat text >> out'],
])('finds an id in %s, and only if it is there', async (_what, script) => {
  const search = made(script);
  expect(await search([ID])).toBe('names it');
  expect(await search([OTHER_ID])).toBeUndefined();
});

test.each([
  ['pe', 'is an EFI program'],
  ['head -c -9 rd > out', 'ends too early'],
  ['mkimage -A arm -T ramdisk -C none -d plain out', 'is no cpio archive'],
  ['mkimage -A arm -T kernel -C lzma -d plain out', 'is compressed in an unknown way'],
  ['touch squash-root.img; ls *.img | cpio --quiet -o -H newc > out', 'holds a compressed filesystem'],
  ['{ printf VNDRBOOT; cat plain; } > out', 'is an Android vendor boot image'],
])('suspects what %s makes', async (script, why) => {
  const search = made(script);
  expect(await search([OTHER_ID])).toBe(`${why}, and may name it`);
  expect(await search(['subvolid='])).toBeUndefined();
});

async function found(root: string, ids: string[]): Promise<string> {
  const findings = await withCleanup((cleanup) => findHiddenIds(openCard(root, cleanup), ids, context, cleanup));
  return findings.map(({ place, why }) => `${place} ${why}`).join('; ');
}

test("searches a root's own boot files, and the bytes before it", async () => {
  const { root, device } = armbian(['mkfs.btrfs', '-q', '-K']);
  const id = tagOf(`${device}p1`, 'UUID');
  const pieces = scratch();
  sh`cd ${pieces}; id=${id}; eval ${PIECES}; cp text ${root}/boot/any-name; ln -s loop ${root}/boot/loop`;
  sh`cd ${root}/boot; echo rootflags=subvolid=256 > cmdline.txt; ln -s boot/boot.scr ../boot.scr`;
  expect(await found(root, [id, 'subvolid='])).toBe('');
  for (const [script, expected] of [
    ['cp $p/rd x/blob', '/boot/x/blob names it'],
    ['{ head -c 5M /dev/zero; cat $p/text; } > x/Image', '/boot/x/Image names it'],
    ['mkenvimage -s 8192 -o x/uboot.env $p/text', '/boot/x/uboot.env names it'],
    ['mkdir -p x/a/b/c; cp $p/text x/a/b/c/deep.conf', '/boot/x/a/b/c/deep.conf names it'],
    ['tr -d - < $p/text > x/limine.conf', '/boot/x/limine.conf names it'],
    ['echo junk > x/uInitrd', '/boot/x/uInitrd is no cpio archive, and may name it'],
    ['cp $p/rd ../var/rd; ln -s var/rd ../initrd.img', '/initrd.img names it'],
    ['touch x/grub.cfg', '/boot/x/grub.cfg belongs to GRUB, whose core is compressed, and may name it'],
    ['touch x/BOOTAA64.EFI', '/boot/x/BOOTAA64.EFI is an EFI program, and may name it'],
    ['dd if=$p/text of=$disk bs=1K seek=3000 conv=fsync', "the bootloader's area from byte 512 on names it"],
    ['echo "UUID=$id /boot btrfs subvol=@boot" >> ../etc/fstab', '/boot is not mounted, and may name it'],
    [
      'printf GRUB | dd of=$disk bs=1 seek=384 conv=fsync',
      'the boot sector holds GRUB, whose core is compressed, and may name it',
    ],
  ]) {
    sh`cd ${root}/boot; rm -rf x ../initrd.img; mkdir x; p=${pieces} disk=${device} id=${id}; eval ${script}`;
    expect(await found(root, [id])).toBe(expected);
  }
  expect(await found(root, ['subvolid='])).toBe('');
});

test('searches a FAT partition that is not mounted', async () => {
  const { root, device } = manjaro();
  const id = tagOf(`${device}p2`, 'UUID');
  expect(await found(root, [id, '0a1b2c3d-01', '0a1b2c3d-02'])).toBe('');
  sh`{ head -c 5M /dev/zero; echo rootflags=subvolid=257; } | mcopy -i ${device}p1 - ::Image`;
  expect(await found(root, [id])).toBe('');
  expect(await found(root, ['subvolid='])).toBe('/boot/Image names a subvolume by its number');
});

test('searches raw partitions, and an ext4 one whether mounted or not', async () => {
  const { root, device } = gptBoard();
  const id = sh`sfdisk --part-uuid ${device} 3`.toLowerCase();
  expect(await found(root, [id])).toBe('');
  sh`echo ${id} | dd of=${device}p1 bs=1K seek=1500 conv=fsync`;
  expect(await found(root, [id])).toBe('partition 1 names it');
  sh`printf 'bootargs\0%s' ${id} > ${root}/boot/board.dtb`;
  expect(await found(root, [id])).toBe('/boot/board.dtb names it');
  unmountEverywhere(`${root}/boot`);
  await withCleanup(async (cleanup) => {
    expect(await findHiddenIds(openCard(root, cleanup), [id], context, cleanup)).toMatchObject([
      { place: '/boot/board.dtb' },
    ]);
    expect(existsSync(`/sys/fs/ext4/${basename(device)}p2`)).toBe(false);
  });
  sh`sfdisk -q --no-reread --no-tell-kernel --part-type ${device} 1 21686148-6449-6E6F-744E-656564454649`;
  expect(await found(root, [id])).toMatch(/^partition 1 holds GRUB/);
});

test('asks where the running kernel got the id from', async () => {
  const system = scratch();
  sh`cd ${system}; mkdir -p proc sys/firmware/efi/efivars; echo root=UUID=${ID} | tee cmdline.txt > proc/cmdline`;
  const file = { place: '', files: directoryFiles([{ place: '/', directory: system }]), path: '/cmdline.txt' };
  const places = async (isRewritten: boolean) =>
    (await findInFirmware(system, [{ ...file, isRewritten }], new Needles([ID]))).map(({ place }) => place);
  expect(await places(true)).toEqual([]);
  expect(await places(false)).toEqual(["the running kernel's command line"]);
  writeFileSync(`${system}/sys/firmware/efi/efivars/Boot0001-8be4df61`, `root=UUID=${ID}`, 'utf16le');
  expect(await places(true)).toEqual(['the EFI boot entry Boot0001']);
});
