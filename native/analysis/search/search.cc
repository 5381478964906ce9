#include "analysis/search/search.h"

#include "base/files/beneath.h"
#include "btrfs/abi.h"

namespace snapferry {
namespace {

// Looking into an inode that differs costs about as much as walking past this many names.
constexpr size_t kNamesForAnInode = 16;
constexpr size_t kInodesAlwaysWorthIt = 500;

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
  std::optional<Differences> differences;
  // Only root may read the trees, and they may be damaged.
  attempt([&] {
    const size_t mostInodes = kInodesAlwaysWorthIt + namesInAll_ / kNamesForAnInode;
    if (previous >= 0 && isComplete_) differences = findDifferences(previous, subvolume, mostInodes, cancel);
  });
  if (!differences || attempt([&] { lookAgain(subvolume, *differences, cancel); })) {
    result_.unreadable.clear();
    namesInAll_ = walk(subvolume, "", cancel);
  }
  isComplete_ = result_.unreadable.empty();
  return std::exchange(result_, {});
}

void Search::lookAgain(int subvolume, const Differences& differences, const Cancel& cancel) {
  const std::string* walked = nullptr;
  for (const std::string& subtree : differences.subtrees) {
    if (walked != nullptr && startsWith(subtree, *walked)) continue;
    walk(subvolume, subtree, cancel);
    walked = &subtree;
  }
  for (const auto& entry : differences.entries) {
    if (!patterns_.match(entry.first, entry.second)) continue;
    const std::string path = entry.first + entry.second;
    std::optional<FileVersion> version;
    const std::optional<Error> failure = attempt([&] { version = versionOf(statBeneath(subvolume, path)); });
    if (failure && !leadsNowhere(*failure)) throw Error(*failure);
    set(path, version);
  }
}

size_t Search::walk(int subvolume, const std::string& top, const Cancel& cancel) {
  const dev_t device = statOf(subvolume).st_dev;
  FolderCache folders(subvolume);
  Matches found;
  ListLimit limit = limit_;
  size_t names = 0;
  for (std::vector<std::string> waiting{top}; !waiting.empty();) {
    cancel.throwIfRequested();
    const std::string directory = std::move(waiting.back());
    waiting.pop_back();
    const std::optional<Error> failure = attempt([&] {
      const auto [parent, ownName] = folders.locate(directory);
      const Fd fd = openStep(parent, ownName, directory);
      if (statOf(fd.get()).st_dev != device) return;
      forEachName(fd.get(), [&](Bytes bytes, bool mayBeDirectory) {
        ++names;
        const std::string name(bytes);
        if (mayBeDirectory) waiting.push_back(directory + name + "/");
        if (!patterns_.match(directory, name)) return;
        limit.count(directory + name);
        if (const auto version = versionOf(statAt(fd.get(), name, name))) add(found, directory + name, *version);
      });
    });
    if (!failure || leadsNowhere(*failure)) continue;
    if (!isDiskDamage(*failure) && failure->number() != EACCES) throw Error(*failure);
    result_.unreadable.push_back(directory);
  }
  replaceUnder(top, found);
  return names;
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
