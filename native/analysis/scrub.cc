#include "analysis/scrub.h"

#include "base/files/allowance.h"
#include "base/files/io.h"
#include "base/pool.h"
#include "btrfs/abi.h"
#include "btrfs/inode.h"

namespace snapferry {
namespace {

template <typename Visit>
void forEachPart(int subvolume, const Cancel& cancel, Visit&& visit) {
  InodeItem inode;
  searchTree(subvolume, TreeRange::ofFiles(), [&](const TreeItem& item) {
    cancel.throwIfRequested();
    if (item.key.type == BTRFS_INODE_ITEM_KEY) inode = InodeItem::parse(item);
    if (item.key.type != BTRFS_EXTENT_DATA_KEY || inode.links == 0) return true;
    const FileExtent extent = FileExtent::parse(item);
    if (extent.hasData() && !extent.isInline)
      visit(item.key.object, extent.start, Scrub::ExtentPart{extent.address, extent.decodedOffset, extent.length});
    return true;
  });
}

}  // namespace

std::vector<Finding> Scrub::check(int subvolume, const Cancel& cancel) {
  Findings findings;
  const std::optional<Error> failure = attempt([&] {
    readNewExtents(subvolume, cancel);
    if (!bad_.empty()) nameDamagedFiles(subvolume, findings, cancel);
  });
  if (failure && failure->number() != EIO && failure->number() != EUCLEAN) throw Error(*failure);
  if (failure) findings.add(".", std::string("its metadata is damaged: ") + failure->what());
  return findings.take();
}

void Scrub::readNewExtents(int subvolume, const Cancel& cancel) {
  // A waiting job holds its file.
  const DescriptorAllowance allowance(Pool::kJobsForAThread * Pool::threadCount());
  Pool pool(allowance.each(Pool::threadCount()));
  std::shared_ptr<Fd> file;
  uint64_t openNumber = 0;
  forEachPart(subvolume, cancel, [&](uint64_t number, uint64_t start, const ExtentPart& part) {
    if (!seen_.insert(part).second) return;
    if (std::exchange(openNumber, number) != number) {
      file = std::make_shared<Fd>(openFile(subvolume, number));
      ::posix_fadvise(file->get(), 0, 0, POSIX_FADV_DONTNEED);
    }
    pool.add([this, file, start, part, &cancel] { read(file->get(), start, part, cancel); });
  });
  pool.drain();
}

void Scrub::read(int file, uint64_t start, const ExtentPart& part, const Cancel& cancel) {
  thread_local std::string buffer(kMiB, '\0');
  const std::optional<Error> failure = attempt([&] {
    for (uint64_t done = 0; done < part[2]; done += buffer.size()) {
      cancel.throwIfRequested();
      readAt(file, buffer.data(), std::min<uint64_t>(part[2] - done, buffer.size()), start + done, {});
    }
  });
  ::posix_fadvise(file, static_cast<off_t>(start), static_cast<off_t>(part[2]), POSIX_FADV_DONTNEED);
  if (failure && failure->number() != EIO) throw Error(*failure);
  const std::lock_guard lock(mutex_);
  if (failure) bad_.insert(part);
}

void Scrub::nameDamagedFiles(int subvolume, Findings& findings, const Cancel& cancel) const {
  std::set<uint64_t> damaged;
  forEachPart(subvolume, cancel, [&](uint64_t number, uint64_t /*start*/, const ExtentPart& part) {
    if (bad_.count(part) > 0) damaged.insert(number);
  });
  for (const uint64_t number : damaged) {
    for (std::string& path : inodePaths(subvolume, number)) findings.add(std::move(path), "its data cannot be read");
  }
}

}  // namespace snapferry
