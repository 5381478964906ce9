#include "image/tree/left_out.h"

#include <algorithm>
#include <mutex>
#include <unordered_map>
#include <unordered_set>

#include "btrfs/abi.h"

namespace snapferry::image {
namespace {

class Tally {
 public:
  std::vector<std::string> visit(const Directory& directory) {
    const int fd = directory.source.get();
    const dev_t device = statOf(fd).st_dev;
    const std::optional<size_t> above = takeOwner(directory.path);
    std::vector<std::string> subdirectories;
    for (const std::string& name : listDirectory(fd)) {
      const bool isExcluded = directory.excludes.matches(name);
      if (!isExcluded && directory.excludes.inside(name).empty()) continue;
      Stat status{};
      if (readStatus(fd, name.c_str(), &status, AT_SYMLINK_NOFOLLOW) < 0) continue;
      const bool isDirectory = S_ISDIR(status.st_mode);
      if (isDirectory && (status.st_dev != device || status.st_ino == abi::kPlaceholderInode)) continue;
      if (isDirectory) subdirectories.push_back(name);
      if (isExcluded) add(above, directory.path + name, status);
    }
    return subdirectories;
  }

  std::vector<LeftOut> withData() {
    found_.erase(std::remove_if(found_.begin(), found_.end(), [](const LeftOut& each) { return each.bytes == 0; }),
                 found_.end());
    return std::move(found_);
  }

 private:
  std::optional<size_t> takeOwner(const std::string& path) {
    const std::lock_guard lock(mutex_);
    const auto node = owners_.extract(path);
    return node ? std::optional(node.mapped()) : std::nullopt;
  }

  void add(std::optional<size_t> above, const std::string& path, const Stat& status) {
    const std::lock_guard lock(mutex_);
    const size_t owner = above.value_or(found_.size());
    if (!above) found_.push_back({path, S_ISDIR(status.st_mode), 0});
    if (S_ISDIR(status.st_mode)) owners_.emplace(path + "/", owner);
    if (S_ISREG(status.st_mode) && (status.st_nlink == 1 || linked_.insert(status.st_ino).second)) {
      found_[owner].bytes += static_cast<uint64_t>(std::min<off_t>(status.st_size, status.st_blocks * 512));
    }
  }

  std::mutex mutex_;
  std::vector<LeftOut> found_;
  // For each excluded directory that waits for its visit, the entry of `found_` that it counts towards.
  std::unordered_map<std::string, size_t> owners_;
  std::unordered_set<ino_t> linked_;
};

}  // namespace

std::vector<LeftOut> measureLeftOut(const Tree& tree, const Cancel& cancel) {
  if (tree.excludes.empty()) return {};
  Tally tally;
  walk(tree, cancel, [&](const Directory& directory) { return tally.visit(directory); });
  return tally.withData();
}

}  // namespace snapferry::image
