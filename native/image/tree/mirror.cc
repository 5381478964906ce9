#include "image/tree/mirror.h"

#include <algorithm>
#include <mutex>
#include <tuple>
#include <unordered_map>
#include <unordered_set>

#include "base/files/xattr.h"
#include "image/tree/remove.h"

namespace snapferry::image {
namespace {

// The change time finds an edit that kept the size and put the modification time back.
bool isUpToDate(const Entry& copy, const Entry& original) {
  const Stat& ours = copy.status;
  const Stat& theirs = original.status;
  return ours.st_mode == theirs.st_mode && ours.st_uid == theirs.st_uid && ours.st_gid == theirs.st_gid &&
         ours.st_size == theirs.st_size && ours.st_rdev == theirs.st_rdev && sameTime(ours.st_mtim, theirs.st_mtim) &&
         std::tie(ours.st_ctim.tv_sec, ours.st_ctim.tv_nsec) >=
             std::tie(theirs.st_ctim.tv_sec, theirs.st_ctim.tv_nsec) &&
         copy.xattrs == original.xattrs && copy.linkTarget == original.linkTarget;
}

// New files would take these over. The directory gets them back when it is filled.
void stopInheritance(int directory, const std::string& path) {
  for (const char* name : {kDefaultAcl, kCompressionProperty}) {
    if (readXattr(directory, name, path)) check(::fremovexattr(directory, name), "remove an xattr of", path);
  }
}

class Mirror {
 public:
  Mirror(int targetRoot, const std::vector<std::string>& kept, const CopyControl& control)
      : targetRoot_(targetRoot), kept_(kept), control_(control) {}

  std::vector<std::string> deleteStale(const Directory& directory) {
    const int target = directory.target.get();
    std::unordered_map<std::string, Entry> wanted;
    for (Entry& entry : directory.wantedEntries()) wanted.emplace(entry.name, std::move(entry));
    std::vector<std::string> subdirectories;
    for (const std::string& name : listDirectory(target)) {
      const std::string path = directory.path + name;
      const auto original = wanted.find(name);
      if (original == wanted.end()) {
        if (directory.path == "/" && std::count(kept_.begin(), kept_.end(), name) > 0) continue;
      } else if (const std::optional<Entry> copy = readEntry(target, name, path)) {
        if (copy->isDirectory() && original->second.isDirectory()) {
          subdirectories.push_back(name);
          continue;
        }
        if (keep(*copy, original->second, path)) continue;
      }
      removeEntry(target, name, path, control_.cancel);
    }
    return subdirectories;
  }

  std::vector<std::string> addMissing(const Directory& directory) {
    const int target = directory.target.get();
    const std::vector<std::string> names = listDirectory(target);
    const std::unordered_set<std::string> present(names.begin(), names.end());
    std::vector<std::string> subdirectories;
    const std::vector<Entry> missing =
        directory.wantedEntries([&](const std::string& name) { return present.count(name) == 0; });
    if (!missing.empty()) stopInheritance(target, directory.path);
    const Stat status = statOf(target);
    const gid_t group = (status.st_mode & S_ISGID) != 0 ? status.st_gid : ::getegid();
    for (const Entry& entry : missing) {
      control_.cancel.throwIfRequested();
      if (!entry.isDirectory()) {
        add(directory, entry, group);
        continue;
      }
      check(::mkdirat(target, entry.name.c_str(), entry.status.st_mode & ACCESSPERMS), "copy",
            directory.path + entry.name);
      subdirectories.push_back(entry.name);
    }
    for (const std::string& name : subdirectoriesOf(target, names)) {
      if (!directory.excludes.matches(name)) subdirectories.push_back(name);
    }
    const std::optional<Entry> original = readEntry(directory.source.get(), ".", directory.path);
    const std::optional<Entry> copy = readEntry(target, ".", directory.path);
    if (original && copy) applyMetadata(target, *copy, *original, directory.path);
    return subdirectories;
  }

 private:
  struct Copy {
    std::string path;
    // A running system can give the inode number to another file.
    FileTime modified;
  };

  static std::vector<std::string> subdirectoriesOf(int directory, std::vector<std::string> names) {
    const auto isFile = [&](const std::string& name) {
      Stat status{};
      return readStatus(directory, name.c_str(), &status, AT_SYMLINK_NOFOLLOW) < 0 || !S_ISDIR(status.st_mode);
    };
    names.erase(std::remove_if(names.begin(), names.end(), isFile), names.end());
    return names;
  }

  // Names stay only while they share inodes in the copy just as they do in the source.
  bool keep(const Entry& copy, const Entry& original, const std::string& path) {
    const ino_t ours = copy.status.st_ino;
    const ino_t theirs = original.status.st_ino;
    const bool upToDate = isUpToDate(copy, original);
    if (copy.status.st_nlink > 1 || original.status.st_nlink > 1) {
      const std::lock_guard lock(mutex_);
      // Removing one name renews the change time that the others are judged by, so the first verdict holds.
      if (originalOf_.emplace(ours, upToDate ? theirs : 0).first->second != theirs || !upToDate) return false;
      if (copyOf_.emplace(theirs, ours).first->second != ours) return false;
      copies_.emplace(theirs, Copy{path, original.status.st_mtim});
    }
    if (upToDate)
      control_.progress += static_cast<uint64_t>(std::min<off_t>(copy.status.st_size, copy.status.st_blocks * 512));
    return upToDate;
  }

  void add(const Directory& directory, const Entry& entry, gid_t group) {
    if (entry.status.st_nlink == 1) {
      copyEntry(directory, entry, group, control_);
      return;
    }
    const std::string path = directory.path + entry.name;
    const std::lock_guard lock(mutex_);
    const auto first = copies_.find(entry.status.st_ino);
    if (first != copies_.end() && sameTime(first->second.modified, entry.status.st_mtim)) {
      const char* relative = first->second.path.c_str() + 1;
      check(::linkat(targetRoot_, relative, directory.target.get(), entry.name.c_str(), 0), "link", path);
    } else if (copyEntry(directory, entry, group, control_)) {
      copies_[entry.status.st_ino] = {path, entry.status.st_mtim};
    }
  }

  const int targetRoot_;
  const std::vector<std::string>& kept_;
  const CopyControl& control_;
  // The maps hold only files with several names.
  std::mutex mutex_;
  std::unordered_map<ino_t, ino_t> originalOf_;
  std::unordered_map<ino_t, ino_t> copyOf_;
  std::unordered_map<ino_t, Copy> copies_;
};

}  // namespace

void mirror(const Tree& tree, const std::vector<std::string>& kept, const CopyControl& control) {
  Mirror state(tree.target, kept, control);
  walk(tree, control.cancel, [&](const Directory& directory) { return state.deleteStale(directory); });
  walk(tree, control.cancel, [&](const Directory& directory) { return state.addMissing(directory); });
}

}  // namespace snapferry::image
