#include "analysis/scrub.h"

#include <set>
#include <unordered_set>

#include "base/beneath.h"
#include "base/io.h"
#include "base/pool.h"
#include "btrfs/abi.h"
#include "btrfs/inode.h"
#include "btrfs/subvolume.h"

namespace snapferry {
namespace {

// The part of an extent that a file uses: its address, the offset into it, and the length.
using ExtentPart = std::array<uint64_t, 3>;

struct ExtentPartHash {
  size_t operator()(const ExtentPart& part) const {
    return static_cast<size_t>((part[0] + part[1]) / 4096 * 31 + part[2]);
  }
};

class Scrubber {
 public:
  Scrubber(const Cancel& cancel, std::atomic<uint64_t>& bytesRead) : cancel_(cancel), bytesRead_(bytesRead) {}

  std::vector<Finding> check(int subvolume) {
    Findings findings;
    const std::optional<Error> failure = attempt([&] {
      readNewExtents(subvolume);
      if (!bad_.empty()) nameDamagedFiles(subvolume, findings);
    });
    if (failure && failure->number() != EIO && failure->number() != EUCLEAN) throw Error(*failure);
    if (failure) findings.add(".", std::string("its metadata is damaged: ") + failure->what());
    return findings.take();
  }

 private:
  template <typename Visit>
  void forEachPart(int subvolume, Visit&& visit) const {
    InodeItem inode;
    searchTree(subvolume, TreeRange::ofFiles(), [&](const TreeItem& item) {
      cancel_.throwIfRequested();
      if (item.key.type == BTRFS_INODE_ITEM_KEY) inode = InodeItem::parse(item);
      if (item.key.type != BTRFS_EXTENT_DATA_KEY || inode.links == 0) return true;
      const FileExtent extent = FileExtent::parse(item);
      const ExtentPart part{extent.address, item.field<uint64_t>(offsetof(btrfs_file_extent_item, offset)), extent.length};
      if (extent.address != 0 && !extent.isPreallocated) visit(item.key.object, inode, extent.start, part);
      return true;
    });
  }

  void readNewExtents(int subvolume) {
    const uint64_t tree = subvolumeId(subvolume);
    Pool pool;
    std::shared_ptr<Fd> file;
    uint64_t openInodeNumber = 0;
    forEachPart(subvolume, [&](uint64_t number, const InodeItem& inode, uint64_t start, const ExtentPart& part) {
      if (!seen_.insert(part).second) return;
      if (std::exchange(openInodeNumber, number) != number) {
        file = std::make_shared<Fd>(openInode(subvolume, tree, number, inode.generation));
        // File handles are not allowed in some containers.
        if (!*file) *file = openFileBeneath(subvolume, inodePaths(subvolume, number).at(0));
        ::posix_fadvise(file->get(), 0, 0, POSIX_FADV_DONTNEED);
      }
      pool.add([this, file, start, part] { read(file->get(), start, part); });
    });
    pool.drain();
  }

  void read(int file, uint64_t start, const ExtentPart& part) {
    thread_local std::string buffer(kMiB, '\0');
    const std::optional<Error> failure = attempt([&] {
      for (uint64_t done = 0; done < part[2]; done += buffer.size()) {
        cancel_.throwIfRequested();
        bytesRead_ += readAt(file, buffer.data(), std::min<uint64_t>(part[2] - done, buffer.size()), start + done, {});
      }
    });
    ::posix_fadvise(file, static_cast<off_t>(start), static_cast<off_t>(part[2]), POSIX_FADV_DONTNEED);
    if (failure && failure->number() != EIO) throw Error(*failure);
    const std::lock_guard lock(mutex_);
    if (failure) bad_.insert(part);
  }

  void nameDamagedFiles(int subvolume, Findings& findings) const {
    std::set<uint64_t> damaged;
    forEachPart(subvolume, [&](uint64_t number, const InodeItem&, uint64_t, const ExtentPart& part) {
      if (bad_.count(part) > 0) damaged.insert(number);
    });
    for (const uint64_t number : damaged) {
      for (std::string& path : inodePaths(subvolume, number)) findings.add(std::move(path), "its data cannot be read");
    }
  }

  const Cancel& cancel_;
  std::atomic<uint64_t>& bytesRead_;
  std::unordered_set<ExtentPart, ExtentPartHash> seen_;
  std::mutex mutex_;
  std::set<ExtentPart> bad_;
};

}  // namespace

std::vector<std::vector<Finding>> scrub(const std::vector<int>& subvolumes, const Cancel& cancel,
                                        std::atomic<uint64_t>& bytesRead) {
  Scrubber scrubber(cancel, bytesRead);
  std::vector<std::vector<Finding>> findings;
  findings.reserve(subvolumes.size());
  for (const int subvolume : subvolumes) findings.push_back(scrubber.check(subvolume));
  return findings;
}

}  // namespace snapferry
