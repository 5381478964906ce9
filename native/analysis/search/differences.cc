#include "analysis/search/differences.h"

#include <map>

#include "btrfs/inode.h"
#include "btrfs/snapshots/ancestry.h"

namespace snapferry {
namespace {

constexpr size_t kMostWitnesses = 256;
constexpr size_t kMostRecentInodes = 200'000;

bool isSameItem(const InodeItem& one, const std::optional<InodeItem>& other) {
  const auto facts = [](const InodeItem& item) {
    return std::tie(item.generation, item.transid, item.changed, item.modified, item.size, item.mode, item.links);
  };
  return other && facts(one) == facts(*other);
}

// For when the backups between them are pruned. An inode that has the very same item in both, to the nanosecond of its
// ctime, was last written while they were still one.
std::optional<uint64_t> generationOfWitness(int one, int other, uint64_t latest) {
  std::optional<uint64_t> shared;
  size_t tried = 0;
  for (uint64_t back = 1, upTo = UINT64_MAX; !shared && tried < kMostWitnesses && upTo > 0; back *= 2) {
    const uint64_t after = backBy(latest, back);
    forEachInodeChangedAfter(one, 0, after, [&](uint64_t number, const InodeItem& item) {
      if (item.transid > upTo) return true;
      if (isSameItem(item, readInode(other, 0, number))) shared = item.transid - 1;
      return !shared && ++tried < kMostWitnesses;
    });
    upTo = after;
  }
  return shared;
}

using Inodes = std::map<uint64_t, InodeItem>;

Inodes inodesChangedAfter(int subvolume, uint64_t generation) {
  Inodes inodes;
  forEachInodeChangedAfter(subvolume, 0, generation, [&](uint64_t number, const InodeItem& item) {
    inodes.emplace(number, item);
    return inodes.size() < kMostRecentInodes;
  });
  return inodes;
}

// Each name with what it leads to.
std::set<std::pair<std::string, uint64_t>> entriesOf(int subvolume, uint64_t directory) {
  std::set<std::pair<std::string, uint64_t>> entries;
  searchTree(subvolume, TreeRange::of(0, directory, BTRFS_DIR_INDEX_KEY), [&](const TreeItem& item) {
    entries.emplace(item.data.substr(sizeof(btrfs_dir_item)), item.field<uint64_t>(0));
    return true;
  });
  return entries;
}

void addInode(int one, int other, uint64_t number, Differences& found) {
  const std::optional<InodeItem> inOne = readInode(one, 0, number);
  const std::optional<InodeItem> inOther = readInode(other, 0, number);
  // One that is only on one side lies at or under a name that differs.
  if (!inOne || !inOther) return;
  for (const int root : {one, other}) {
    for (const InodeName& name : inodeNames(root, number))
      found.entries.emplace(directoryPrefix(root, 0, name.directory), name.name);
  }
  if (!S_ISDIR(inOne->mode) && !S_ISDIR(inOther->mode)) return;
  const std::array<int, 2> roots{one, other};
  const std::array entries{entriesOf(one, number), entriesOf(other, number)};
  for (const size_t side : {0, 1}) {
    std::optional<std::string> directory;
    for (const auto& entry : entries.at(side)) {
      if (entries.at(1 - side).count(entry) > 0) continue;
      if (!directory) directory = directoryPrefix(roots.at(side), 0, number);
      found.entries.emplace(*directory, entry.first);
      found.subtrees.insert(*directory + entry.first + "/");
    }
  }
}

}  // namespace

std::optional<Differences> findDifferences(int one, int other, size_t mostInodes, const Cancel& cancel) {
  const SubvolumeInfo first = subvolumeInfo(one);
  const SubvolumeInfo second = subvolumeInfo(other);
  // A writable one can have changes that are not in its tree yet.
  if (!first.readOnly || !second.readOnly) return std::nullopt;
  std::optional<uint64_t> shared = lastSharedGeneration(one, first, second);
  if (!shared) shared = generationOfWitness(one, other, first.ctransid);
  if (!shared) return std::nullopt;

  Inodes changed = inodesChangedAfter(one, *shared);
  const Inodes inOther = inodesChangedAfter(other, *shared);
  if (std::max(changed.size(), inOther.size()) >= kMostRecentInodes) return std::nullopt;
  for (const auto& [number, item] : inOther) {
    const auto [known, isNew] = changed.emplace(number, item);
    if (!isNew && isSameItem(item, known->second)) changed.erase(known);
  }
  if (changed.size() > mostInodes) return std::nullopt;
  Differences found;
  for (const auto& each : changed) {
    cancel.throwIfRequested();
    addInode(one, other, each.first, found);
  }
  return found;
}

}  // namespace snapferry
