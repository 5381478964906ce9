#include "analysis/scrub.h"

#include "base/files/allowance.h"
#include "base/files/sound_read.h"
#include "base/pool.h"
#include "btrfs/abi.h"
#include "btrfs/inode.h"

namespace snapferry {
namespace {

// A turn reads at least this much, and looks at the clock after each such stretch.
constexpr uint64_t kStretchBytes = 64 * kMiB;

// Goes on while `visit` returns true.
template <typename Visit>
void forEachPart(int subvolume, const Cancel& cancel, Visit&& visit) {
  InodeItem inode;
  searchTree(subvolume, TreeRange::ofFiles(), [&](const TreeItem& item) {
    cancel.throwIfRequested();
    if (item.key.type == BTRFS_INODE_ITEM_KEY) inode = InodeItem::parse(item);
    if (item.key.type != BTRFS_EXTENT_DATA_KEY || inode.links == 0) return true;
    const FileExtent extent = FileExtent::parse(item);
    if (!extent.hasData() || extent.isInline) return true;
    return visit(item.key.object, extent.start, Scrub::ExtentPart{extent.address, extent.decodedOffset, extent.length});
  });
}

}  // namespace

Scrub::Result Scrub::check(int subvolume, const Turn& turn, const Cancel& cancel) {
  Findings findings;
  std::optional<Place> stoppedAt;
  const std::optional<Error> failure = attempt([&] {
    stoppedAt = readNewExtents(subvolume, turn, cancel);
    if (!bad_.empty()) nameDamagedFiles(subvolume, findings, cancel);
  });
  if (failure && !isDiskDamage(*failure)) throw Error(*failure);
  if (failure) findings.add(".", std::string("its metadata is damaged: ") + failure->what());
  return {findings.take(), stoppedAt};
}

std::optional<Scrub::Place> Scrub::readNewExtents(int subvolume, const Turn& turn, const Cancel& cancel) {
  // A waiting job holds its file.
  const DescriptorAllowance allowance(Pool::kJobsForAThread * Pool::threadCount());
  Pool pool(allowance.each(Pool::threadCount()));
  std::shared_ptr<Fd> file;
  uint64_t openNumber = 0;
  uint64_t stretch = 0;
  std::optional<Place> stoppedAt;
  forEachPart(subvolume, cancel, [&](uint64_t number, uint64_t start, const ExtentPart& part) {
    if (!seen_.insert(part).second || Place(number, start) < turn.from) return true;
    if (turn.deadline && stretch >= kStretchBytes) {
      pool.drain();
      stretch = 0;
      if (bad_.empty() && std::chrono::steady_clock::now() >= *turn.deadline) {
        seen_.erase(part);
        stoppedAt = {number, start};
        return false;
      }
    }
    stretch += part[2];
    if (std::exchange(openNumber, number) != number) {
      file = std::make_shared<Fd>(openFile(subvolume, number));
      ::posix_fadvise(file->get(), 0, 0, POSIX_FADV_DONTNEED);
    }
    pool.add([this, file, start, part, &cancel] { read(file->get(), start, part, cancel); });
    return true;
  });
  pool.drain();
  return stoppedAt;
}

void Scrub::read(int file, uint64_t start, const ExtentPart& part, const Cancel& cancel) {
  thread_local std::string buffer(kMiB, '\0');
  FileRanges lost;
  for (uint64_t done = 0; done < part[2]; done += buffer.size()) {
    cancel.throwIfRequested();
    readSoundParts(file, buffer.data(), std::min<uint64_t>(part[2] - done, buffer.size()), start + done, lost, cancel);
  }
  ::posix_fadvise(file, static_cast<off_t>(start), static_cast<off_t>(part[2]), POSIX_FADV_DONTNEED);
  const std::lock_guard lock(mutex_);
  for (const FileRange& range : lost) bad_[part].add({range.start - start, roundUp(range.end - start, kLeastBlock)});
}

void Scrub::nameDamagedFiles(int subvolume, Findings& findings, const Cancel& cancel) const {
  std::map<uint64_t, FileRanges> damaged;
  forEachPart(subvolume, cancel, [&](uint64_t number, uint64_t start, const ExtentPart& part) {
    const auto bad = bad_.find(part);
    if (bad == bad_.end()) return true;
    const uint64_t size = readInode(subvolume, 0, number).value_or(InodeItem()).size;
    for (const FileRange& range : bad->second)
      damaged[number].add({start + range.start, std::min(start + range.end, size)});
    return true;
  });
  for (auto& [number, ranges] : damaged) {
    if (ranges.empty()) continue;
    for (std::string& path : inodePaths(subvolume, number))
      findings.add({std::move(path), "its data cannot be read", std::exchange(ranges, {})});
  }
}

}  // namespace snapferry
