#include "analysis/search/search.h"

#include "analysis/changes.h"
#include "base/files/beneath.h"
#include "btrfs/abi.h"
#include "btrfs/inode.h"

namespace snapferry {
namespace {

// A command of a stream costs about as much as walking past this many names.
constexpr size_t kNamesForACommand = 16;
constexpr size_t kCommandsAlwaysWorthIt = 500;

std::optional<FileVersion> versionOf(const Stat& status) {
  if (status.st_ino == abi::kPlaceholderInode) return std::nullopt;
  const uint64_t size = S_ISDIR(status.st_mode) ? 0 : static_cast<uint64_t>(status.st_size);
  return FileVersion{status.st_mode & S_IFMT, size, {status.st_mtim.tv_sec, status.st_mtim.tv_nsec}};
}

bool leadsNowhere(const Error& failure) {
  return failure.number() == ENOENT || failure.number() == ENOTDIR || failure.is(codes::kUnsafe);
}

}  // namespace

SearchResult Search::inSubvolume(int subvolume, int previous, const Cancel& cancel) {
  // The kernel compares only read-only subvolumes, and only for root.
  if (previous < 0 || !isComplete_ || attempt([&] { followChanges(previous, subvolume, cancel); })) {
    namesWalked_ = 0;
    result_.unreadable.clear();
    walk(subvolume, "", cancel);
  }
  isComplete_ = result_.unreadable.empty();
  return std::exchange(result_, {});
}

void Search::followChanges(int previous, int subvolume, const Cancel& cancel) {
  const size_t mostCommands = kCommandsAlwaysWorthIt + namesWalked_ / kNamesForACommand;
  const size_t namesInAll = namesWalked_;
  for (const TrackedInode& inode : findTouchedInodes(previous, subvolume, mostCommands, cancel)) {
    const std::vector<InodeName> before = inode.isNew ? std::vector<InodeName>() : inodeNames(previous, inode.number);
    const std::vector<InodeName> after = inodeNames(subvolume, inode.number);
    // What lies in a directory that has moved is not touched itself.
    const bool hasMoved = !before.empty() && !after.empty() && (before < after || after < before);
    for (const auto& [root, names] : {std::pair(previous, &before), std::pair(subvolume, &after)}) {
      for (const InodeName& name : *names) {
        const std::string directory = directoryPrefix(root, 0, name.directory);
        const std::string path = directory + name.name;
        if (hasMoved) walk(subvolume, path + "/", cancel);
        if (!patterns_.match(directory, name.name)) continue;
        std::optional<FileVersion> version;
        const std::optional<Error> failure = attempt([&] { version = versionOf(statBeneath(subvolume, path)); });
        if (failure && !leadsNowhere(*failure)) throw Error(*failure);
        set(path, version);
      }
    }
  }
  namesWalked_ = namesInAll;
}

void Search::walk(int subvolume, const std::string& top, const Cancel& cancel) {
  const dev_t device = statOf(subvolume).st_dev;
  FolderCache folders(subvolume);
  Matches found;
  for (std::vector<std::string> waiting{top}; !waiting.empty();) {
    cancel.throwIfRequested();
    const std::string directory = std::move(waiting.back());
    waiting.pop_back();
    const std::optional<Error> failure = attempt([&] {
      const auto [parent, ownName] = folders.locate(directory);
      const Fd fd = openStep(parent, ownName, directory);
      if (statOf(fd.get()).st_dev != device) return;
      forEachName(fd.get(), [&](Bytes bytes, bool mayBeDirectory) {
        ++namesWalked_;
        const std::string name(bytes);
        if (mayBeDirectory) waiting.push_back(directory + name + "/");
        if (!patterns_.match(directory, name)) return;
        if (const auto version = versionOf(statAt(fd.get(), name, name))) add(found, directory + name, *version);
      });
    });
    if (!failure || leadsNowhere(*failure)) continue;
    if (!isDiskDamage(*failure) && failure->number() != EACCES) throw Error(*failure);
    result_.unreadable.push_back(directory);
  }
  replaceUnder(top, found);
}

void Search::follow(Input& stream, const Cancel& cancel) {
  StreamReader reader(stream);
  while (const std::optional<Block> block = reader.next()) {
    cancel.throwIfRequested();
    block->forEach([&](const Command& command) { tree_.follow(command); });
  }
}

SearchResult Search::inStreams() {
  Matches found;
  tree_.forEach([&](const std::string& directory, const std::string& name, const FileVersion& version) {
    if (patterns_.match(directory, name)) add(found, directory + name, version);
  });
  replaceUnder("", found);
  return std::exchange(result_, {});
}

void Search::add(Matches& matches, std::string path, const FileVersion& version) const {
  matches[std::move(path)] = version;
  if (matches.size() > mostMatches_)
    throw Error(codes::kBadInput, "more than " + std::to_string(mostMatches_) + " paths match; use a narrower pattern");
}

void Search::replaceUnder(const std::string& directory, const Matches& found) {
  for (auto each = present_.lower_bound(directory); each != present_.end() && startsWith(each->first, directory);) {
    const std::string path = (each++)->first;
    if (found.count(path) == 0) set(path, std::nullopt);
  }
  for (const auto& [path, version] : found) set(path, version);
}

void Search::set(const std::string& path, const std::optional<FileVersion>& version) {
  const auto known = present_.find(path);
  if (known == present_.end() ? !version : version == known->second) return;
  result_.changes[path] = version;
  if (version) return add(present_, path, *version);
  present_.erase(known);
}

}  // namespace snapferry
