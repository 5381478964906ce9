"""Makes seeded random changes to a tree. Few names are used, so that they are often reused and swapped.

usage: history.py ROOT SEED STEPS [--no-preallocation]
"""
import ctypes
import fcntl
import os
import random
import stat
import struct
import sys

NAMES = [b"a", b"b", b"c", b"d", b"e f", b"-g", b"\xff\xfe", b"new\nline", "\u00e9".encode()]
SIZES = [0, 1, 100, 2048, 2049, 4096, 5000, 49152, 70000, 131072, 300000]
MODES = [0o644, 0o600, 0o755, 0o444, 0o4755, 0o2755, 0o6711, 0o1777, 0]
BLOCK = 4096
# Around the largest inline extent and the end of the first block.
SMALL_SIZES = [300, 1692, 2047, 2048, 2049, 3000, 4095, 4096, 4097, 8192, 16384]
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
PREALLOCATING = [0, KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE]
FICLONERANGE, FIDEDUPERANGE = 0x4020940D, 0xC0189436
libc = ctypes.CDLL(None, use_errno=True)


class History:
    def __init__(self, root, seed):
        self.root = os.fsencode(root)
        self.random = random.Random(seed)

    def pick(self, *tests):
        found = []
        for directory, directories, files in os.walk(self.root):
            directories[:] = sorted(name for name in directories if not name.startswith(b"."))
            found += [os.path.join(directory, name) for name in directories + sorted(files)]
        if stat.S_ISDIR in tests:
            found += [self.root] * 2
        return self.random.choice([path for path in found if not tests or any(t(os.lstat(path).st_mode) for t in tests)])

    def name(self):
        return os.path.join(self.pick(stat.S_ISDIR), self.random.choice(NAMES))

    def data(self):
        size = self.random.choice(SIZES)
        words = [self.random.randbytes(6).hex().encode() for _ in range(20)]
        text = b" ".join(self.random.choices(words, k=size // 12 + 1))[:size]
        return self.random.choice([self.random.randbytes(size), text, text, bytes(size)])

    def file(self):
        return open(self.pick(stat.S_ISREG), "r+b", buffering=0)

    def blocks(self, most=40):
        return self.random.randrange(most) * BLOCK

    def fallocate(self, file, mode, offset, length):
        if mode & PUNCH_HOLE or "--no-preallocation" not in sys.argv:
            libc.fallocate(file.fileno(), mode, ctypes.c_int64(offset), ctypes.c_int64(length))

    def allocate(self, mode):
        with self.file() as file:
            self.fallocate(file, mode, self.blocks() + self.random.choice([0, 0, 17]), self.blocks() + BLOCK)

    def maybe_sync(self, file):
        """Whether data has become an extent before the next step decides how the file ends up stored."""
        if self.random.random() < 0.5:
            os.fsync(file.fileno())

    def reshape(self, file):
        """Changes a small file's size or allocation without writing to it."""
        mode = self.random.choice([0, *PREALLOCATING, PUNCH_HOLE | KEEP_SIZE, None])
        size = self.random.choice(SMALL_SIZES)
        if mode is None:
            file.truncate(size)
        else:
            self.fallocate(file, mode, self.random.choice([0, 0, 0, 100, 2048, BLOCK]), size)
        self.maybe_sync(file)

    def deduplicate(self, source, target):
        size = os.fstat(source.fileno()).st_size
        offset, length = self.random.choice([(0, size), (0, size), (0, BLOCK), (BLOCK, self.blocks(8) + BLOCK)])
        fcntl.ioctl(source, FIDEDUPERANGE, struct.pack("<QQHHIqQQiI", offset, length, 1, 0, 0, target.fileno(), offset, 0, 0, 0))

    def duplicate(self, source):
        """Makes a new file that shares the source's extents, by a clone or by a copy and a deduplication."""
        with open(self.name(), "x+b", buffering=0) as target:
            if self.random.random() < 0.5:
                fcntl.ioctl(target, FICLONERANGE, struct.pack("<qQQQ", source.fileno(), 0, 0, 0))
            else:
                target.write(os.pread(source.fileno(), 1 << 21, 0))
                self.maybe_sync(target)
                self.deduplicate(*self.random.sample([source, target], 2))
            if self.random.random() < 0.5:
                self.reshape(target)

    def acl(self):
        entries = [(1, 7, -1), (2, self.random.randrange(8), self.random.choice([7, 8])), (4, 5, -1), (16, 7, -1), (32, 0, -1)]
        return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)

    def do_create(self):
        with open(self.name(), "xb") as file:
            file.write(self.data())

    do_create_more = do_create_still_more = do_create

    def do_mkdir(self):
        os.mkdir(self.name())

    do_mkdir_more = do_mkdir

    def do_write(self):
        with self.file() as file:
            file.seek(self.random.choice([0, self.blocks(), self.blocks(200) + 5, os.fstat(file.fileno()).st_size]))
            file.write(self.data())

    do_write_more = do_write

    def do_truncate(self):
        with self.file() as file:
            file.truncate(self.random.choice(SIZES + [1 << 21]))

    def do_punch(self):
        self.allocate(PUNCH_HOLE | KEEP_SIZE)

    def do_preallocate(self):
        self.allocate(self.random.choice(PREALLOCATING))

    def do_rewrite_small(self):
        with self.random.choice([self.file, self.file, lambda: open(self.name(), "x+b", buffering=0)])() as file:
            file.truncate(0)
            size = self.random.choice(SMALL_SIZES)
            lines = b"".join(b"line %d\n" % self.random.randrange(99) for _ in range(size // 7 + 1))
            file.write(self.random.choice([lines[:size], lines[:size], self.random.randbytes(size)]))
            self.maybe_sync(file)
            for _ in range(self.random.choice([0, 1, 1, 2])):
                self.reshape(file)
            if self.random.random() < 0.3:
                self.duplicate(file)

    do_rewrite_small_more = do_rewrite_small_still_more = do_rewrite_small

    def do_reshape(self):
        with self.file() as file:
            self.reshape(file)

    def do_duplicate(self):
        with self.file() as file:
            self.duplicate(file)

    def do_reflink(self):
        with self.file() as source, self.random.choice([self.file, lambda: open(self.name(), "xb")])() as target:
            part = (self.blocks(4), self.blocks(12) + BLOCK, self.blocks(20))
            fcntl.ioctl(target, FICLONERANGE, struct.pack("<qQQQ", source.fileno(), *self.random.choice([(0, 0, 0), part])))

    do_reflink_more = do_reflink

    def do_rename(self):
        os.rename(self.pick(), self.name())

    do_rename_more = do_rename_still_more = do_rename

    def do_swap(self):
        libc.renameat2(-100, self.pick(), -100, self.pick(), 2)

    def do_link(self):
        os.link(self.pick(), self.name(), follow_symlinks=False)

    def do_remove(self):
        path = self.pick()
        (os.rmdir if stat.S_ISDIR(os.lstat(path).st_mode) else os.unlink)(path)

    def do_special(self):
        kind = self.random.choice([stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK, None, None])
        if kind is None:
            os.symlink(self.random.choice([b"nowhere/x", b"../\xff/y", b"/nowhere"]), self.name())
        else:
            os.mknod(self.name(), kind | 0o640, os.makedev(self.random.choice([240, 511]), self.random.choice([3, 70000])))

    def do_chmod(self):
        os.chmod(self.pick(stat.S_ISREG, stat.S_ISDIR, stat.S_ISFIFO), self.random.choice(MODES))

    def do_chown(self):
        path = self.pick()
        mode = os.lstat(path).st_mode
        os.lchown(path, self.random.choice([0, 7, 1000]), self.random.choice([0, 8, 70000]))
        if not stat.S_ISLNK(mode) and self.random.random() < 0.7:
            os.chmod(path, stat.S_IMODE(mode))

    def do_times(self):
        times = (self.random.randrange(2 * 10**18), self.random.randrange(2 * 10**18))
        os.utime(self.pick(), ns=times, follow_symlinks=False)

    def do_xattr(self):
        name = self.random.choice(["user.one", "user.two", "trusted.three"])
        os.setxattr(self.pick(), name, self.random.randbytes(self.random.choice([0, 5, 900])), follow_symlinks=False)

    def do_remove_xattr(self):
        path = self.pick(stat.S_ISREG, stat.S_ISDIR)
        os.removexattr(path, self.random.choice(sorted(os.listxattr(path))))

    def do_acl(self):
        os.setxattr(self.pick(stat.S_ISREG, stat.S_ISDIR), "system.posix_acl_access", self.acl())

    def do_default_acl(self):
        os.setxattr(self.pick(stat.S_ISDIR), "system.posix_acl_default", self.acl())

    def do_compression_property(self):
        os.setxattr(self.pick(stat.S_ISDIR), "btrfs.compression", self.random.choice([b"zstd", b"zlib", b"lzo"]))

    def do_capability(self):
        value = struct.pack("<5I", 0x02000001, 1 << self.random.randrange(14), 0, 0, 0)
        os.setxattr(self.pick(stat.S_ISREG), "security.capability", value)

    def run(self, steps):
        changes = [getattr(self, name) for name in sorted(dir(self)) if name.startswith("do_")]
        for _ in range(steps):
            try:
                self.random.choice(changes)()
            except (OSError, IndexError):
                pass  # the change did not fit the tree, such as a rename onto a full directory


class RewritingHistory(History):
    """Also writes data again that is there already, as --delta is meant to find."""

    def edited(self, data):
        data = bytearray(data)
        for _ in range(self.random.choice([0, 0, 1, 3]) if data else 0):
            data[self.random.randrange(len(data))] ^= 1
        return self.random.choice([data, data, data[: self.random.randrange(len(data) + 1)], data + self.data()])

    def do_rewrite(self):
        with self.file() as file:
            start = self.random.choice([0, 0, self.blocks(8)])
            data = os.pread(file.fileno(), 1 << 21, start)
            if self.random.random() < 0.5:
                file.truncate(start)
            os.pwrite(file.fileno(), self.edited(data), start)
            self.maybe_sync(file)

    def do_save_anew(self):
        path = self.pick(stat.S_ISREG)
        with open(path, "rb") as old, open(self.name(), "xb") as new:
            new.write(self.edited(old.read()))
        if self.random.random() < 0.3:
            os.rename(path, self.name())
        os.rename(new.name, path)

    do_rewrite_more = do_rewrite_still_more = do_rewrite
    do_save_anew_more = do_save_anew_still_more = do_save_anew


if __name__ == "__main__":
    History(sys.argv[1], sys.argv[2]).run(int(sys.argv[3]))
