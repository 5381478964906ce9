#include "analysis/restore/chattr.h"

#include <map>

#include "base/files/beneath.h"
#include "base/files/io.h"
#include "btrfs/flags.h"
#include "btrfs/inode.h"

namespace snapferry {
namespace {

struct Flag {
  char letter;
  uint64_t onDisk;
  int forIoctl;
};

// `c` is not among them: it travels as the xattr btrfs.compression.
constexpr std::array<Flag, 8> kFlags{{
    {'C', 1U << 1, FS_NOCOW_FL},
    {'m', 1U << 3, FS_NOCOMP_FL},
    {'S', 1U << 5, FS_SYNC_FL},
    {'i', 1U << 6, FS_IMMUTABLE_FL},
    {'a', 1U << 7, FS_APPEND_FL},
    {'d', 1U << 8, FS_NODUMP_FL},
    {'A', 1U << 9, FS_NOATIME_FL},
    {'D', 1U << 10, FS_DIRSYNC_FL},
}};

std::string lettersOf(const InodeItem& inode, bool skipNoCompress) {
  std::string letters;
  if (inode.links == 0 || !(S_ISREG(inode.mode) || S_ISDIR(inode.mode))) return letters;
  for (const Flag& flag : kFlags) {
    const bool skipped = flag.letter == 'm' && skipNoCompress && S_ISREG(inode.mode);
    if ((inode.flags & flag.onDisk) != 0 && !skipped) letters += flag.letter;
  }
  return letters;
}

void toggleCow(int root, int base, const std::string& path, const Cancel& cancel) {
  const Fd from = openFileBeneath(base, path);
  const Fd to = openFileBeneath(root, path, O_WRONLY);
  const Stat status = statOf(from.get());
  const std::optional<std::string> capability = readXattr(to.get(), kCapability, path);
  check(::ftruncate(to.get(), 0), "empty", path);
  setInodeFlags(to.get(), (inodeFlags(to.get(), path) & ~(FS_COMPR_FL | FS_NOCOMP_FL)) ^ FS_NOCOW_FL, path);
  check(::ftruncate(to.get(), status.st_size), "set the size of", path);
  std::string buffer(kMiB, '\0');
  for (std::optional<uint64_t> at = nextData(from.get(), 0, path); at; at = nextData(from.get(), *at, path)) {
    for (const uint64_t end = nextHole(from.get(), *at, path); *at < end;) {
      cancel.throwIfRequested();
      const size_t count = readAt(from.get(), buffer.data(), std::min<uint64_t>(end - *at, buffer.size()), *at, path);
      writeAt(to.get(), {buffer.data(), count}, *at, path);
      *at += count;
    }
  }
  if (capability)
    check(::fsetxattr(to.get(), kCapability, capability->data(), capability->size(), 0), "keep the capabilities of",
          path);
  putTimesBack(to.get(), status, path);
}

}  // namespace

std::vector<FlaggedInode> findFlagged(int snapshot, uint64_t generation, const std::vector<uint64_t>& known,
                                      bool skipNoCompress, ListLimit limit, const Cancel& cancel) {
  std::map<uint64_t, std::string> letters;
  const auto note = [&](uint64_t number, const InodeItem& inode) {
    cancel.throwIfRequested();
    std::string found = lettersOf(inode, skipNoCompress);
    if (found.empty()) return true;
    limit.count(found);
    letters[number] = std::move(found);
    return true;
  };
  for (const uint64_t number : known) note(number, readInode(snapshot, 0, number).value_or(InodeItem()));
  forEachInodeChangedAfter(snapshot, 0, generation, note);
  std::vector<FlaggedInode> flagged;
  flagged.reserve(letters.size());
  limit.reset();
  for (auto& [number, each] : letters) {
    flagged.push_back({number, inodePaths(snapshot, number).at(0), std::move(each)});
    limit.count(flagged.back().path);
  }
  return flagged;
}

void applyFlags(int root, int base, const std::string& path, const std::string& letters, const Cancel& cancel) {
  const bool isDirectory = S_ISDIR(statBeneath(root, path).st_mode);
  const Fd fd = isDirectory ? openDirectoryBeneath(root, path) : openFileBeneath(root, path);
  int known = 0;
  int wanted = 0;
  for (const Flag& flag : kFlags) {
    known |= flag.forIoctl;
    if (letters.find(flag.letter) != std::string::npos) wanted |= flag.forIoctl;
  }
  const int present = inodeFlags(fd.get(), path);
  if ((present & known) == wanted) return;
  // Nothing else can change while these are set.
  constexpr int kLocking = FS_IMMUTABLE_FL | FS_APPEND_FL;
  if ((present & kLocking) != 0) setInodeFlags(fd.get(), present & ~kLocking, path);
  if (((present ^ wanted) & FS_NOCOW_FL) != 0 && !isDirectory && base >= 0) toggleCow(root, base, path, cancel);
  // Both rule compression out.
  const int conflicting = (wanted & (FS_NOCOW_FL | FS_NOCOMP_FL)) != 0 ? FS_COMPR_FL : 0;
  setInodeFlags(fd.get(), (inodeFlags(fd.get(), path) & ~known & ~conflicting) | wanted, path);
}

}  // namespace snapferry
